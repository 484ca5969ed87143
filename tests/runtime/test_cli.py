import json
import os
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import pytest

import wetlands_runtime
import wetlands_transfer
from wetlands_runtime import EnvironmentManager
from wetlands_runtime.cli import main
from wetlands_transfer import ArgumentTransferStrategy, registry

from support import kill_group, packages
from support.offline import builds

pytestmark = pytest.mark.usefixtures("offline")


@pytest.fixture
def manager(tmp_path, monkeypatch):
    monkeypatch.setenv("WETLANDS_ROOT", str(tmp_path / "root"))
    with EnvironmentManager() as manager:
        yield manager


@pytest.fixture
def cli(manager, capsys):
    def run(*arguments, status=0):
        capsys.readouterr()
        assert main([*map(str, arguments)]) == status
        shown = capsys.readouterr()
        return shown.out + shown.err

    return run


@pytest.mark.parametrize(
    "command",
    [[Path(sys.executable).with_name("wetlands-transfer")], [sys.executable, "-m", "wetlands_runtime"]],
)
def test_the_command_is_installed_and_takes_a_root(command, tmp_path):
    shown = subprocess.check_output([*command, "--root", tmp_path, "envs"], text=True)
    assert shown == f"Environments in {tmp_path}: none\n"


def test_the_command_and_both_packages_have_the_installed_version():
    version = metadata.version("wetlands-transfer")
    shown = subprocess.check_output([sys.executable, "-m", "wetlands_runtime", "--version"], text=True)
    assert shown.split() == ["wetlands-transfer", version]
    assert wetlands_runtime.__version__ == wetlands_transfer.__version__ == version


@pytest.mark.needs("pythons")
def test_envs_lists_each_environment_with_its_size_and_state(manager, cli):
    big = manager.create("big", {"python": "3.9", "pip": ["reed"]})
    (big.path / "weights").write_bytes(bytes(5 * 2**20))
    os.link(big.path / "weights", big.path / "same weights")
    assert re.search(r"big +3\.9\.\d+ +venv +2 +5\.\d MiB +in use", cli("envs"))
    manager.exit()
    (manager.root / "environments/later").mkdir()
    (manager.root / "environments/later/record.json").write_text('{"format": 99}')
    assert re.search(
        r"(?s)big .* ready +\d{4}-\d\d-\d\d\nlater .*format 99", cli("envs", "list", "--root", manager.root)
    )


def test_remove_takes_only_known_names_and_spares_the_files_of_running_workers(manager, cli):
    idle, busy = (manager.create(name, {"pip": ["frog"]}) for name in ("denoise", "segment"))
    manager.exit()
    busy.launch()
    assert "Did you mean 'segment'" in cli("envs", "remove", "denoise", "segmnet", status=1)
    assert "unknown environment" in cli("envs", "remove", "..", status=1)
    assert idle.path.exists()
    assert f"Process {os.getpid()} still uses" in cli("envs", "remove", "denoise", "segment")
    assert not idle.path.parent.exists()
    assert busy.execute("importlib.metadata", "version", ("frog",)) == "1.0"
    manager.exit()
    assert f"Removed {busy.path}" in cli("clean")
    assert cli("envs").endswith("none\n")


def test_clean_removes_what_a_killed_program_left_and_nothing_while_it_lives(
    manager, cli, gate, tmp_path, monkeypatch
):
    kept = manager.create("seg", {"pip": ["frog"]})
    monkeypatch.setenv("WETLANDS_TMPDIR", str(tmp_path / "temp"))
    code = (
        "import numpy, wetlands_runtime, wetlands_transfer\n"
        "handle = wetlands_transfer.registry.get_strategy_by_name('file').prepare(numpy.ones(9))\n"
        f"wetlands_runtime.EnvironmentManager().create('seg', {gate.recipe!r})"
    )
    with subprocess.Popen([sys.executable, "-c", code], start_new_session=True) as child:
        try:
            gate.wait()
            assert cli("clean") == "Nothing to clean.\n"
        finally:
            kill_group(child)
    debris = [*(tmp_path / "temp").iterdir(), *set(builds(manager, "seg")) - {kept.path}]
    assert len(debris) >= 2
    assert sorted(cli("clean").splitlines()) == sorted(f"Removed {path}" for path in debris)
    assert not any(path.exists() for path in debris)
    assert packages.versions(kept, "frog") == ["1.0"]


@pytest.mark.needs("pythons")
def test_doctor_reports_strategies_memory_space_and_interpreters(manager, cli):
    shown = cli("doctor")
    for name in ("pickle", "shared_memory", "file", "zarr", "imageio"):
        assert re.search(rf"\n  {name} +works\n", shown)
    assert re.search(r"kind +(unnamed|named).*\n  huge pages +(yes|no), ", shown)
    assert re.search(rf"environments +[\d.]+ .iB in {re.escape(str(manager.root))}", shown)
    assert str(packages.python("3.9")[1]) in shown


def test_doctor_gives_advice_for_what_is_missing_or_broken(cli, monkeypatch):
    class Lossy(ArgumentTransferStrategy):
        name = "lossy"

        def prepare_arg(self, arg):
            return arg // 2

        def restore_arg(self, prepared):
            return prepared * 2

    monkeypatch.setitem(sys.modules, "rattler", None)  # as if it were not installed
    monkeypatch.setenv("WETLANDS_SHM_BACKEND", "tmpfs")
    registry.register_strategy(Lossy())
    try:
        advice = cli("doctor", "--root", Path(__file__, "below a file"), status=1).split("Advice")[1]
    finally:
        registry.unregister_strategy("lossy")
    for line in ("wetlands-transfer[conda]", "'lossy' failed", "BACKEND is 'tmpfs'", "Set WETLANDS_ROOT"):
        assert line in advice


def test_recipe_prints_a_chosen_part_of_a_file_without_its_password_a_process_or_a_connection(tmp_path):
    file = tmp_path / "pyproject.toml"
    file.write_text(
        "[project]\ndependencies = ['mud @ https://me:hunter2@lab.invalid/mud.zip']\n"
        "optional-dependencies = {gpu = ['torch']}\n"
        "[tool.uv]\nextra-index-url = ['https://download.pytorch.org/whl/cu128']"
    )
    code = (
        "import runpy, sys\ndef guard(event, args):\n"
        "    assert event not in ('subprocess.Popen', 'socket.connect', 'socket.getaddrinfo'), args\n"
        "sys.addaudithook(guard); runpy.run_module('wetlands_runtime', run_name='__main__')"
    )
    command = [sys.executable, "-c", code, "recipe", file, "--extra"]
    assert json.loads(subprocess.check_output([*command, "gpu"])) == {
        "pip": [
            "--extra-index-url=https://download.pytorch.org/whl/cu128",
            "mud @ https://me:****@lab.invalid/mud.zip",
            "torch",
        ],
        "index_strategy": "unsafe-best-match",
    }
    refused = subprocess.run([*command, "cpu"], capture_output=True, text=True)
    assert (refused.returncode, refused.stdout) == (1, "")
    assert refused.stderr.startswith("wetlands-transfer: ")
