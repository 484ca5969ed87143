import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from wetlands_runtime import EnvironmentManager
from wetlands_runtime.provision.errors import ProvisionError

from support.offline import builds

pytestmark = pytest.mark.usefixtures("offline")


@pytest.fixture
def manager(tmp_path):
    with EnvironmentManager(tmp_path / "root") as manager:
        yield manager


def test_making_a_manager_imports_nothing_heavy():
    code = (
        "import sys; from wetlands_runtime import EnvironmentManager; EnvironmentManager().main_environment;"
        "print(*{'uv', 'rattler', 'yaml', 'filelock', 'packaging', 'tqdm'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


def test_the_default_root_is_the_variable_or_else_the_users_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("WETLANDS_ROOT", str(tmp_path / "chosen"))
    assert EnvironmentManager().root == tmp_path / "chosen"
    monkeypatch.delenv("WETLANDS_ROOT")
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    cache = os.environ["LOCALAPPDATA"] if sys.platform == "win32" else tmp_path
    assert EnvironmentManager().root.is_relative_to(cache)


@pytest.mark.parametrize(
    "name",
    ["", ".", "..", "../out", "a/b", "a\\b", "/abs", "C:x", ".locks", "x.", "-x", "a\n", "NUL", "x" * 101],
)
def test_a_name_cannot_escape_the_root_and_the_suggested_one_works(manager, tmp_path, name):
    with pytest.raises(ProvisionError, match="cannot name an environment") as caught:
        manager.create(name, isolated=True)
    assert list(tmp_path.iterdir()) == []
    suggested = str(caught.value).split("such as '")[1].split("'")[0]
    assert manager.create(suggested).name == suggested


def test_deps_is_another_name_for_dependencies(manager):
    assert manager.create("étang 2.0", deps={"pip": ["frog"]}) is manager.create(
        "étang 2.0", {"pip": ["frog"]}
    )
    with pytest.raises(TypeError, match="both"):
        manager.create("seg", {}, deps={})


def test_threads_creating_one_name_get_one_environment(manager):
    with ThreadPoolExecutor(4) as threads:
        made = set(threads.map(lambda _: manager.create("seg", {"pip": ["frog"]}), range(4)))
    assert [env.path for env in made] == builds(manager, "seg")


def test_a_root_that_cannot_be_written_is_a_clear_error(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ProvisionError, match="Choose another root"):
        EnvironmentManager(tmp_path / "file").create("seg", isolated=True)


def test_leaving_the_block_stops_every_environment_even_a_replaced_one(manager):
    with manager:
        replaced = manager.create("seg", {"pip": ["mud==1.0"]})
        pids = [replaced.execute("os", "getpid")]
        others = [manager.create("seg", {"pip": ["mud==2.0"]}), manager.load("old", sys.prefix)]
        pids += [env.execute("os", "getpid") for env in (*others, manager.main_environment)]
        assert replaced.execute("importlib.metadata", "version", ("mud",)) == "1.0"
        assert manager.main_environment is manager.main_environment
    assert len({*pids, psutil.Process().pid}) == 5
    assert not any(map(psutil.pid_exists, pids))


def test_default_transfer_reaches_the_environment(manager):
    for env in (
        manager.create("seg", default_transfer="file"),
        manager.load("old", sys.prefix, default_transfer="file"),
    ):
        task = env.submit("numpy", "negative", (np.arange(4),)).wait_for()
        assert {record.strategy for record in task.transfers} == {"file"}


def test_load_finds_by_name_what_an_earlier_run_built_and_what_this_one_knows(manager):
    built = manager.create(
        "seg", {"pip": ["frog", {"name": "mud", "platforms": ["windows-arm64"], "optional": True}]}
    )
    built.install({"pip": ["reed"]})
    stand_in = manager.create("light")
    assert (manager.load("seg"), manager.load("light")) == (built, stand_in)
    with EnvironmentManager(manager.root) as later:
        assert later.load("seg").path == built.path
        with pytest.raises(ProvisionError, match=r"unknown environment 'segs'\. Did you mean 'seg'.*create"):
            later.load("segs")


def test_environments_lists_what_is_built_with_its_python_size_and_last_use(manager):
    assert manager.environments() == []
    env = manager.create("seg", {"pip": ["frog"]})
    (env.path / "weights").write_bytes(bytes(1 << 20))
    os.utime(env.path / ".last-used", (1e9, 1e9))
    [info] = EnvironmentManager(manager.root).environments()
    assert (info.name, info.path, info.python) == ("seg", env.path, platform.python_version())
    assert info.size > 1 << 20
    assert info.last_used.year == 2001
    manager.create("seg", {"pip": ["frog"]})
    assert manager.environments()[0].last_used.year > 2001


@pytest.mark.skipif(sys.platform == "win32", reason="a working directory cannot be deleted there")
def test_a_host_without_a_working_directory_builds_installs_and_exports(manager, tmp_path, monkeypatch):
    (tmp_path / "gone").mkdir()
    monkeypatch.chdir(tmp_path / "gone")
    (tmp_path / "gone").rmdir()
    env = manager.create("seg", {"pip": ["frog"]})
    env.install({"pip": ["mud"]})
    assert manager.load("same", env.path).export()["pip"] == ["frog==1.0", "mud==2.0"]
    with pytest.raises(ProvisionError, match="working directory is gone"):
        manager.create("seg", "requirements.txt")
