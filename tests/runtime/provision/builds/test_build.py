"""Reuse and rebuilds, with real processes that race and die."""

import contextlib
import json
import shutil
import signal
import subprocess
import sys

import pytest
import uv

from wetlands_runtime import EnvironmentManager
from wetlands_runtime.provision.errors import ProvisionError
from wetlands_transfer.system import scratch

from support import is_alive, kill_group, packages
from support.offline import builds
from support.packages import versions

pytestmark = pytest.mark.any_host

CREATE = """
import json, sys
from wetlands_runtime import EnvironmentManager
root, recipe = sys.argv[1:]
print(EnvironmentManager(root).create("seg", json.loads(recipe)).path)
"""
MUD_1, MUD_2 = {"pip": ["mud==1.0"]}, {"pip": ["mud==2.0"]}


@contextlib.contextmanager
def creating(manager, recipe):
    command = [sys.executable, "-c", CREATE, manager.root, json.dumps(recipe)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            kill_group(process)


@pytest.mark.needs("pythons")
def test_an_unchanged_recipe_is_reused_without_starting_a_process_or_a_connection(builder):
    built = builder.create("seg", {"python": "3.9", "pip": ["reed", "mud < 2"]})
    guard = (
        "import sys\ndef guard(event, args):\n"
        "    assert event not in ('subprocess.Popen', 'socket.connect'), args\nsys.addaudithook(guard)\n"
    )
    recipe = json.dumps({"pip": ["mud<2", "reed"], "python": "3.9"})
    path = subprocess.check_output([sys.executable, "-c", guard + CREATE, builder.root, recipe], text=True)
    assert path.strip() == str(built.path)


def test_a_changed_recipe_rebuilds_and_the_old_build_goes(builder):
    old = builder.create("seg", MUD_1)
    new = builder.create("seg", MUD_2)
    assert versions(new, "mud") == ["2.0"]
    assert builds(builder, "seg") == [new.path]
    with pytest.raises(ProvisionError, match=r"rebuilt since.*create\(\) again"):
        old.installation.environ()
    old.delete()
    assert builder.create("seg", MUD_2) is new


def test_replace_existing_builds_afresh(builder):
    (builder.create("seg", MUD_1).path / "stain").touch()
    assert (builder.create("seg", MUD_1).path / "stain").exists()
    assert not (builder.create("seg", MUD_1, replace_existing=True).path / "stain").exists()


@pytest.mark.parametrize(
    ("recipe", "message"),
    [
        ({"pip": ["no-such-package"]}, "no-such-package"),
        ({**MUD_2, "commands": ["echo it broke; (exit 3)", "echo not reached"]}, r"status 3\.\nit broke$"),
        ({"local": ["no/such/folder"]}, "does not exist"),
    ],
    ids=["package", "command", "folder"],
)
def test_a_failed_build_leaves_the_old_one_working_and_nothing_else(builder, recipe, message):
    old = builder.create("seg", MUD_1)
    with pytest.raises(ProvisionError, match=message):
        builder.create("seg", recipe)
    assert builds(builder, "seg") == [old.path]
    assert builder.create("seg", MUD_1) is old
    assert versions(old, "mud") == ["1.0"]


def test_ctrl_c_stops_a_build_and_its_commands_and_leaves_the_old_one(builder, gate):
    old = builder.create("seg", MUD_1)
    with creating(builder, MUD_2 | gate.recipe) as process:
        command = gate.wait()
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate()[1]
        assert not is_alive(command)
    assert builds(builder, "seg") == [old.path]
    assert versions(builder.create("seg", MUD_1), "mud") == ["1.0"]


def test_a_killed_build_leaves_the_old_one_working_and_the_next_create_clears_its_debris(builder, gate):
    old = builder.create("seg", MUD_1)
    with creating(builder, MUD_2 | gate.recipe) as process:
        gate.wait()
        # The build under way neither delays the old recipe nor is taken for debris.
        assert builder.create("seg", MUD_1) is old
    assert process.returncode == (signal.SIGTERM if sys.platform == "win32" else -signal.SIGKILL)
    assert len(builds(builder, "seg")) == 2
    assert len(scratch.sweep()) == 1  # its temporary files, as at any program's start
    assert versions(builder.create("seg", MUD_1), "mud") == ["1.0"]
    assert builds(builder, "seg") == [old.path]


def test_two_processes_creating_one_name_share_one_build(builder, gate):
    with creating(builder, MUD_1 | gate.recipe) as first:
        gate.wait()
        with creating(builder, MUD_1 | gate.recipe) as second:
            assert "waiting for another build" in second.stderr.readline()
            gate.open()
            paths = [process.communicate()[0].strip() for process in (first, second)]
    assert paths == [str(*builds(builder, "seg"))] * 2
    assert len(gate.entered()) == 1


def test_running_workers_survive_a_rebuild_by_another_process(builder):
    old = builder.create("seg", MUD_1)
    old.launch()
    with creating(builder, MUD_2) as process:
        new_path = process.communicate()[0].strip()
    assert old.execute("importlib.metadata", "version", ("mud",)) == "1.0"
    assert len(builds(builder, "seg")) == 2
    builder.exit()
    assert [str(builder.create("seg", MUD_2).path)] == [*map(str, builds(builder, "seg"))] == [new_path]


def test_a_running_command_keeps_its_build_on_disk(builder):
    old = builder.create("seg", MUD_1)
    script = 'read line; python -c "import mud; print(mud.VERSION)"'
    with old.installation.popen(
        [script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as process:
        builder.create("seg", MUD_2)
        assert process.communicate("go\n")[0] == "1.0\n"


def test_a_build_that_has_lost_its_python_its_record_or_its_place_is_rebuilt(builder, tmp_path):
    builder.create("seg", MUD_1).installation.python.unlink()
    assert versions(builder.create("seg", MUD_1), "mud") == ["1.0"]
    (builder.root / "environments/seg/record.json").write_text('{"format": 1, "bui')
    env = builder.create("seg", MUD_1)
    assert builds(builder, "seg") == [env.path]
    builder.exit()
    with EnvironmentManager(shutil.move(builder.root, tmp_path / "moved")) as moved:
        assert moved.create("seg", MUD_1).path.name != env.path.name


def test_a_record_of_a_newer_format_is_refused_and_left_alone(builder):
    env = builder.create("seg", MUD_1)
    file = builder.root / "environments/seg/record.json"
    record = json.loads(file.read_text())
    assert (record["format"], record["resolved"]["pip"]) == (1, ["mud==1.0"])
    file.write_text('{"format": 2}')
    for change in (env.delete, lambda: builder.create("seg", MUD_2, replace_existing=True)):
        with pytest.raises(ProvisionError, match=r"record\.json has format 2.*Upgrade"):
            change()
    assert builds(builder, "seg") == [env.path]


@pytest.mark.needs("pythons")
def test_an_export_rebuilds_the_same_versions_after_newer_ones_appear(builder, tmp_path):
    for name in ("rush", "iris"):
        packages.wheel(tmp_path / "wheels", name, "1.0")
    command = '"$UV" pip install --find-links "$WHEELS" iris'
    variables = {"UV": uv.find_uv_bin(), "WHEELS": str(tmp_path / "wheels")}
    pip = [f"--find-links={tmp_path / 'wheels'}", "rush", {"name": "reed", "dependencies": False}]
    env = builder.create("seg", {"python": "3.9", "pip": pip, "variables": variables}, [command])
    exported = env.export(tmp_path / "seg.json")
    for name in ("rush", "iris"):
        packages.wheel(tmp_path / "wheels", name, "2.0")
    with EnvironmentManager(tmp_path / "elsewhere") as other:
        assert versions(other.create("unpinned", env.installation.recipe), "rush", "iris") == ["2.0", "2.0"]
        for name, source in (("dict", exported), ("file", tmp_path / "seg.json")):
            copy = other.create(name, source)
            assert versions(copy, "rush", "iris", "reed", "mud") == ["1.0", "1.0", "1.0", None]
            assert copy.export() == exported


@pytest.mark.needs("long")
def test_an_earlier_object_that_goes_on_running_a_replaced_build_is_warned_of(builder, caplog):
    def count():
        return sum("still runs the old build" in message for message in caplog.messages)

    builder.create("seg", MUD_1)
    old = builder.create("seg", MUD_1, replace_existing=True)
    old.launch()
    assert count() == 0
    new = builder.create("seg", MUD_1, replace_existing=True)
    assert count() == 1
    with EnvironmentManager(builder.root) as other:
        other.create("seg", MUD_2)
    assert new.execute("builtins", "eval", ("__import__('mud').VERSION", {})) == "1.0"
    assert count() == 2
