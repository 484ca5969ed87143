"""Each reason for which a waiting worker is not adopted, with real programs."""

import os
import shutil
import subprocess
import sys
import sysconfig

import pytest

from support import ROOT, is_alive
from support.persistence import POSIX_ONLY

pytestmark = [POSIX_ONLY, pytest.mark.needs("long")]
ASK = """
    env.launch(persistent=True, **json.loads(sys.argv[1]) if sys.argv[1:] else {})
    say(*env.execute("seg.py", "answer"))
"""


@pytest.fixture(autouse=True)
def files(programs):
    programs.write("helper.py", "VALUE = 1")
    programs.write("seg.py", "import os, helper\ndef answer():\n    return os.getpid(), helper.VALUE")


@pytest.mark.parametrize("name", ["seg.py", "helper.py"])
def test_an_edit_that_keeps_the_files_size_and_time(programs, name, monkeypatch):
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    path = programs.folder / name
    os.utime(path, (1e9, 1e9))  # so old that its compiled code is kept
    pid, _ = programs.run(ASK)
    status = path.stat()
    path.write_text(path.read_text().replace("= 1", "= 2").replace("(), helper.VALUE", "(),-helper.VALUE"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    new, value = programs.run(ASK)
    assert new != pid and value in (2, -1) and not is_alive(pid)


def test_a_file_that_is_only_written_again_is_no_reason(programs):
    first = programs.run(ASK)
    programs.write("helper.py", "VALUE = 1")
    assert programs.run(ASK, env={"OLDPWD": "/elsewhere", "SHLVL": "9", "_": "/bin/time"}) == first


def test_an_edit_while_the_first_program_still_ran(programs):
    programs.run(ASK + "    open('helper.py', 'w').write('VALUE = 22')")
    assert programs.run(ASK)[1] == 22


def test_an_edit_between_the_launch_and_the_first_call(programs):
    programs.run(ASK)
    source = ASK.replace("    say(", "    open('helper.py', 'w').write('VALUE = 22')\n    say(")
    assert programs.run(source)[1] == 22 and programs.stderr == ""


def test_an_edit_of_a_module_that_another_project_has_put_aside(programs):
    programs.write("other/helper.py", "VALUE = 5")
    shutil.copy(programs.folder / "seg.py", programs.folder / "other")
    programs.run(ASK + "    assert env.execute('other/seg.py', 'answer')[1] == 5")
    programs.write("helper.py", "VALUE = 22")
    assert programs.run(ASK)[1] == 22


def test_a_link_that_leads_to_another_version(programs):
    link = programs.folder / "current"
    for version in (1, 2):
        programs.write(f"v{version}/seg.py", f"def answer():\n    return [{version}]")
        link.unlink(missing_ok=True)
        link.symlink_to(f"v{version}")
        assert programs.run(ASK.replace("seg.py", "current/seg.py")) == [version]


@pytest.mark.parametrize(
    ("before", "options", "variables"),
    [
        ("", "{}", {"CUDA_VISIBLE_DEVICES": "1"}),
        ("", '{"threads": 1}', {}),
        ("", '{"worker_timeout": 50}', {}),
        ("", '{"additional_activate_commands": ["export MODE=fast"]}', {}),
        ("os.umask(0o007)", "{}", {}),
        ("os.nice(1)", "{}", {}),
        ("env = manager.load('other', sys.executable)", "{}", {}),
    ],
)
def test_other_variables_options_and_settings(programs, before, options, variables):
    first = programs.run(ASK)
    other = programs.run(f"\n    {before}{ASK}", options, env=variables)
    assert other != first == programs.run(ASK)
    assert programs.run(f"\n    {before}{ASK}", options, env=variables) == other


def test_another_root(programs):
    [pid, _] = programs.run(ASK)
    other = {"WETLANDS_ROOT": str(programs.folder / "second")}
    assert programs.run(ASK + "    env.exit()", env=other)[0] != pid
    own = "\n    env = EnvironmentManager('second').main_environment"
    assert programs.run(own + ASK + "    env.exit()")[0] != pid


def test_each_worker_goes_to_the_slot_with_its_variables(programs):
    source = """
        seen = {}
        def choose(module, function, idle):
            seen.update({str(each.number): each.pid for each in idle})
            return idle[0]
        env.launch(persistent=True, max_workers=2, worker_env=lambda n: {"GPU": str(n)}, choose_worker=choose)
        env.execute("seg.py", "answer")
        say(seen)
    """
    assert programs.run(source) == programs.run(source)


@pytest.mark.parametrize("name", ["wetlands_transfer/version.py", "wetlands_runtime/worker/targets.py"])
def test_a_new_version_of_ours(programs, name):
    ours = programs.folder / "ours"
    shutil.copytree(ROOT / "src", ours)
    pid, _ = programs.run(ASK, env={"PYTHONPATH": str(ours)})
    assert programs.run(ASK, env={"PYTHONPATH": str(ours)})[0] == pid
    (ours / name).write_text((ours / name).read_text().replace('__version__ = "', '__version__ = "9') + "\n")
    assert programs.run(ASK, env={"PYTHONPATH": str(ours)})[0] != pid and not is_alive(pid)


@pytest.mark.parametrize("change", ["new-1.0.dist-info/METADATA", "library.py"])
def test_changed_packages_of_an_environment_that_we_did_not_build(programs, change):
    venv = programs.folder / "venv"
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", venv], check=True)
    site = sysconfig.get_path(
        "purelib", "venv" if sys.version_info >= (3, 11) else "posix_prefix", {"base": venv}
    )
    programs.write(f"{site}/library.py", "")
    programs.write("helper.py", "import library\nVALUE = 1")
    source = "\n    env = manager.load('loaded', 'venv')" + ASK
    pid, _ = programs.run(source)
    assert programs.run(source)[0] == pid
    programs.write(f"{site}/{change}", "# changed")
    assert programs.run(source)[0] != pid and not is_alive(pid)


def test_a_rebuild_or_a_removal_stops_it_and_is_not_held_up(programs):
    create = "\n    env = manager.create('seg', {}, isolated=True, replace_existing=%s)"
    pid, _ = programs.run(create % False + ASK)
    assert programs.run(create % False + ASK)[0] == pid
    programs.run(create % True)
    folder = programs.root / "environments" / "seg"
    assert not is_alive(pid) and len([*folder.glob("build-????????")]) == 1
    for removal in ("env.delete()", "from wetlands_runtime.cli import main; main(['envs', 'remove', 'seg'])"):
        pid, _ = programs.run(create % False + ASK)
        programs.run(create % False + f"\n    manager.exit()\n    {removal}")
        assert not is_alive(pid) and not folder.exists()


@pytest.mark.parametrize("way", ["pdb", "trace"])
def test_a_host_under_a_debugger(programs, way):
    pid, _ = programs.run(ASK)
    if way == "pdb":
        pdb = (sys.executable, "-m", "pdb", "-c", "continue", "-c", "quit")
        other, _ = programs.run(ASK, python=pdb, stdin=subprocess.DEVNULL)
    else:
        other, _ = programs.run("\n    sys.settrace(lambda *_: None)" + ASK)
    assert other != pid and programs.waiting() == [pid] and not is_alive(other)
    assert programs.stderr.count("not persistent, because this program runs under a debugger") == 1
