import hashlib
import os
import sys
import sysconfig

import pytest

from wetlands_runtime import EnvironmentManager
from wetlands_runtime.provision.errors import ProvisionError
from wetlands_runtime.provision.recipes.recipe import python_range
from wetlands_runtime.provision.tools import interpreters

from support import packages
from support.offline import builds
from support.packages import ask, versions

pytestmark = pytest.mark.system


@pytest.mark.needs("pythons")
def test_a_build_has_the_python_and_packages_asked_for_and_nothing_of_the_host(builder):
    env = builder.create("seg", {"python": "3.9", "pip": ["reed[pond]", "mud<2"]})
    assert ask(env, "import sys; print(sys.version_info[:2], sys.prefix)") == f"(3, 9) {env.path}"
    assert versions(env, "reed", "mud", "frog", "numpy", "wetlands_runtime") == ["1.0"] * 3 + [None] * 2


@pytest.mark.needs("pythons")
def test_an_interpreter_is_found_under_pyenv_when_it_is_not_on_the_path(builder, tmp_path, monkeypatch):
    wanted = "3.10" if sys.version_info[:2] != (3, 10) else "3.12"
    version, real = packages.python(wanted)
    for name, target in ((version, real), (f"{wanted}.999", "/bin/false")):  # the newest is broken
        (tmp_path / "pyenv/versions" / name / "bin").mkdir(parents=True)
        (tmp_path / "pyenv/versions" / name / "bin/python").symlink_to(target)
    monkeypatch.setenv("PYENV_ROOT", str(tmp_path / "pyenv"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("PATH", str(tmp_path / "nothing"))
    env = builder.create("found", {"python": version})
    assert os.path.samefile(env.installation.python, real)


@pytest.mark.needs("pythons")
def test_a_python_that_is_nowhere_is_left_to_uv_and_the_error_lists_those_found(builder):
    with pytest.raises(ProvisionError, match=r"(?s)asking uv for a Python 3\.39.*this machine has: .*3\.9\."):
        builder.create("future", {"python": "3.39"})
    assert not (builder.root / "environments/future").exists()


def test_a_conflict_is_explained_in_the_solvers_words(builder):
    with pytest.raises(ProvisionError, match=r"(?s)'seg'.*heron.*depends? on mud<2"):
        builder.create("seg", {"pip": ["heron", "mud>=2"]})
    assert builds(builder, "seg") == []


def test_entries_can_skip_dependencies_and_platforms(builder):
    pip = [
        {"name": "reed", "dependencies": False},
        {"name": "frog", "platforms": ["win-arm64"], "optional": True},
    ]
    assert versions(builder.create("seg", {"pip": pip}), "reed", "mud", "frog") == ["1.0", None, None]


@pytest.mark.parametrize(("editable", "after_edit"), [(True, "edited"), (False, "first")])
def test_local_packages_are_editable_or_copied(builder, tmp_path, editable, after_edit):
    folder = packages.project(tmp_path / "my #1 lib's", "mine", ["frog"])
    recipe = {"local": [{"name": "mine", "path": folder, "editable": editable}]}
    env = builder.create("seg", recipe)
    (folder / "src/mine.py").write_text("VERSION = 'edited'\n")
    assert versions(env, "mine", "frog") == [after_edit, "1.0"]
    assert env.export()["local"] == [{"name": "mine", "path": str(folder), "editable": editable}]
    assert versions(builder.create("seg", recipe, replace_existing=True), "mine") == ["edited"]


def test_a_change_in_what_a_local_package_needs_rebuilds(builder, tmp_path):
    recipe = {"local": [packages.project(tmp_path / "lib", "mine")]}
    assert versions(builder.create("seg", recipe), "frog") == [None]
    packages.project(tmp_path / "lib", "mine", ["frog"])
    assert versions(builder.create("seg", recipe), "frog") == ["1.0"]


def test_a_requirements_file_builds_with_its_own_index_constraints_and_hashes(builder, tmp_path):
    digest = hashlib.sha256(packages.wheel(tmp_path / "own wheels", "rush", "3.0").read_bytes()).hexdigest()
    (tmp_path / "pins.txt").write_text("mud<2")
    file = tmp_path / "requirements.txt"
    text = "--no-index\r\n--pre\r\n-f 'own wheels'\r\n-c pins.txt\r\nreed\r\nrush==3.0 --hash=sha256:%s\r\n"
    file.write_text(text % digest, "utf-16")
    assert versions(builder.create("seg", file), "rush", "mud") == ["3.0", "1.0"]
    file.write_text(text % ("0" * 64), "utf-16")
    with pytest.raises(ProvisionError, match="Hash mismatch"):
        builder.create("seg", file)


def test_the_working_directorys_uv_settings_do_not_reach_a_build(builder, tmp_path, monkeypatch):
    (tmp_path / "uv.toml").write_text('override-dependencies = ["mud==1.0"]')
    monkeypatch.chdir(tmp_path)
    assert versions(builder.create("seg", {"pip": ["reed"]}), "mud") == ["2.0"]


def test_a_build_shows_progress_unless_told_not_to(builder, capsys, monkeypatch):
    builder.create("seg", {"pip": ["frog"]})
    shown = capsys.readouterr()
    assert shown.out == ""
    for line in ("[seg] installing pip packages", "+ frog==1.0", "[seg] ready in"):
        assert line in shown.err
    monkeypatch.setenv("WETLANDS_QUIET", "1")
    builder.create("seg", {"pip": ["mud"]})
    assert capsys.readouterr().err == ""


@pytest.mark.needs("pythons")
def test_a_root_that_python_3_9_would_expand_is_refused_before_packages_land_outside_it(offline, tmp_path):
    with pytest.raises(ProvisionError, match="Choose another root"):
        EnvironmentManager(tmp_path / "root$HOME").create("seg", {"python": "3.9", "pip": ["frog"]})
    assert [path.name for path in tmp_path.iterdir()] == ["root$HOME"]


@pytest.mark.needs("pythons")
def test_a_worker_runs_on_python_3_8(builder):
    env = builder.create("seg", {"python": "3.8", "pip": ["frog"]})
    assert env.execute("platform", "python_version").startswith("3.8.")


@pytest.mark.skipif(sys.platform == "win32", reason="the stand-in for an interpreter is a shell script")
def test_a_plain_version_passes_over_a_free_threaded_interpreter(tmp_path, monkeypatch):
    for name, flag in (("free", 1), ("usual", 0)):
        pretend = (
            f"import sys, sysconfig as s; s.get_config_vars()['Py_GIL_DISABLED'] = {flag}; exec(sys.argv[-1])"
        )
        script = packages.write(tmp_path / name / "python3", f'#!/bin/sh\nexec "$REAL" -c "{pretend}" "$@"')
        script.chmod(0o755)
    monkeypatch.setenv("REAL", sys.executable)
    monkeypatch.setenv("PATH", f"{tmp_path / 'free'}:{tmp_path / 'usual'}")
    monkeypatch.setitem(sysconfig.get_config_vars(), "Py_GIL_DISABLED", 1)  # the host is one too
    assert (
        interpreters.find(python_range({"python": interpreters.host_version()})) == tmp_path / "usual/python3"
    )
