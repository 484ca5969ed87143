"""What imports and factories have learnt from the disk and the working directory."""

import enum
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from support.persistence import POSIX_ONLY

pytestmark = [POSIX_ONLY, pytest.mark.needs("long")]


class Weights(enum.Enum):
    NUCLEI = "w.index"


def ask(programs, *args):
    """The process of one launch, and the value of a resident from `seg.load`."""
    with programs.launched() as env:
        model = env.resident(programs.folder / "seg.py", "load", *args)
        return env.execute(programs.work, "run", ("os.getpid(), values[0]", model))


@pytest.mark.parametrize(
    "path", [np.str_("w.index"), np.array(["w.index"]), Weights.NUCLEI, "w", Path("w"), "*.index"], ids=repr
)
def test_an_argument_names_weights_that_python_does_not_open(programs, path):
    def load(_):
        return subprocess.check_output(["cat", "w.index"], text=True)

    for text in ("old", "new"):
        programs.write("w.index", text)
        with programs.launched() as env:
            assert env.execute(env.function(load).resident(path), "strip") == text


@pytest.mark.parametrize("place", ["VALUE = {}\ndef load(): return VALUE", "def load(): return {}"])
@pytest.mark.parametrize(
    "value", ["Path.cwd().name", "open('name').read()", "glob.glob('?')[0]", "'ba'[os.path.exists('a')]"]
)
def test_code_that_depends_on_the_working_directory(programs, monkeypatch, place, value):
    programs.write("seg.py", "import glob, os\nfrom pathlib import Path\n" + place.format(value))
    for name in "ab":
        programs.write(f"{name}/{name}", "")
        monkeypatch.chdir(programs.write(f"{name}/name", name).parent)
        assert ask(programs)[1] == name


def test_another_directory_with_the_same_files_is_no_reason(programs, monkeypatch):
    source = """
        import inspect, multiprocessing, numpy, os, pathlib, tempfile
        HERE, SETTINGS = pathlib.Path(__file__).resolve().parent, open("settings").read()
        def load():
            inspect.stack(), tempfile.TemporaryDirectory().cleanup()
            return open("settings").read(), os.urandom(8)
    """
    programs.write("seg.py", source)
    answers = []
    for name in "ab":
        monkeypatch.chdir(programs.write(f"{name}/settings", "1").parent)
        answers.append(ask(programs))
    assert answers[0] == answers[1]


def test_a_change_of_directory_after_the_launch(programs, monkeypatch):
    seg = programs.write("seg.py", "import os\nOUT = os.getcwd()\ndef load(): return OUT")
    ask(programs)
    with programs.launched() as env:
        monkeypatch.chdir(programs.write("b/file", "").parent)
        assert Path(env.execute(seg, "load")).name == "b"


@pytest.mark.parametrize("module", ["local", "package.local"])
def test_a_module_that_was_missing_at_first(programs, module):
    programs.write("package/__init__.py", "")
    programs.write("seg.py", f"try: from {module} import K\nexcept ImportError: K = 1\ndef load(): return K")
    assert ask(programs) == ask(programs)
    programs.write(module.replace(".", "/") + ".py", "K = 2")
    assert ask(programs)[1] == 2


@pytest.mark.parametrize("module", ["net", "helper"])
def test_another_folder_on_the_scripts_path(programs, module):
    source = f"""
        env.launch(persistent=True)
        sys.path.insert(0, sys.argv[1])
        @env.function
        def load():
            import {module}
            return [{module}.K, os.urandom(8).hex()]
        say(*env.execute(load.resident(), "copy"))
    """
    programs.write("helper.py", "from net import K")
    for version in "12":
        programs.write(f"v{version}/net.py", f"K = {version}")
    first, again, other = (programs.run(source, folder) for folder in ("v1", "v1", "v2"))
    assert first == again and (first[0], other[0]) == (1, 2)


def test_two_projects_with_the_same_factory(programs):
    source = """
        env.launch(persistent=True)
        @env.function
        def load():
            import net
            return [net.NAME]
        say(*env.execute(load.resident(), "copy"))
    """
    for name in "ab":
        programs.write(f"{name}/net.py", f"NAME = {name!r}")
        assert programs.run(source, name=f"{name}/run.py") == [name]


def test_a_package_that_takes_a_modules_place(programs):
    programs.write("seg.py", "import helper\ndef load(): return helper.K")
    for number, file in enumerate(["helper.py", "helper/__init__.py"]):
        programs.write(file, f"K = {number}")
        assert ask(programs)[1] == number


PLACES = pytest.mark.parametrize("place", ["VALUE = make()\ndef load(): return VALUE", "load = make"])


def write_seg(programs, place, *steps):
    """The last step is the value. It comes with a serial number, which shows whether it was made again."""
    body = "; ".join([*steps[:-1], f"return {steps[-1]}, os.urandom(8)"])
    imports = "import importlib.metadata, logging, os, tempfile\nfrom pathlib import Path"
    programs.write("seg.py", f"{imports}\ndef make(): {body}\n{place}")


@PLACES
@pytest.mark.parametrize(
    ("step", "remove"),
    [
        ("os.makedirs('out', exist_ok=True)", shutil.rmtree),
        ("logging.getLogger('a').addHandler(logging.FileHandler('out'))", os.remove),
    ],
    ids=["folder", "log"],
)
def test_what_later_calls_write_in_is_made_again_if_it_was_deleted(programs, place, step, remove):
    write_seg(programs, place, step, "1")
    assert ask(programs) == ask(programs)
    remove("out")
    ask(programs)
    assert os.path.exists("out")


@PLACES
@pytest.mark.parametrize(
    "save", ["Path('w').write_text('old')", "(Path('t').write_text('old'), os.rename('t', 'w'))"]
)
def test_a_cache_that_the_code_wrote_must_stay_as_it_was_left(programs, place, save):
    write_seg(programs, place, f"os.path.exists('w') or {save}", "Path('w').read_text()")
    assert ask(programs) == ask(programs)
    programs.write("w", "new")
    assert ask(programs)[1][0] == "new"


def test_outputs_and_temporary_files_are_no_reason(programs):
    steps = [
        "folder = tempfile.TemporaryDirectory(); os.listdir(folder.name); folder.cleanup()",
        "file = tempfile.NamedTemporaryFile(); Path(file.name).read_text(); file.close()",
        "os.path.exists('log'); open('log', 'a').close(); Path('result').resolve()",
    ]
    write_seg(programs, "load = make", *steps, "len(importlib.metadata.entry_points())")
    first = ask(programs)
    programs.write("log", "a line")
    programs.write("result", "")
    assert ask(programs) == first


@pytest.mark.parametrize("value", ["os.access('x', os.R_OK)", "os.path.lexists('x')", "os.path.realpath(X)"])
def test_other_ways_to_look_at_a_path(programs, value):
    write_seg(programs, "load = make", f"X = {os.path.abspath('x')!r}", value)
    before = ask(programs)[1][0]
    os.symlink(programs.work, "x")
    assert ask(programs)[1][0] != before


def test_pathlib_of_an_old_python_is_watched_too(programs, bare_env):
    write_seg(programs, "load = make", "Path('x').exists()")
    for exists in (False, True):
        with programs.manager() as manager:
            env = manager.load("old", bare_env.path)
            env.launch(persistent=True)
            assert env.execute(env.resident("seg.py", "load"), "__getitem__", 0) is exists
        programs.write("x", "")


@pytest.mark.needs("index")
def test_joblibs_processes_do_not_serve_the_next_program(programs, manager, monkeypatch):
    prefix = manager.create("joblib", {"python": "3.9", "pip": ["joblib"]}).path
    source = """
        import joblib, os
        def run(): return os.getpid(), joblib.Parallel(2)([joblib.delayed(os.getcwd)()])
    """
    seg, pids = programs.write("seg.py", source), set()
    for name in "ab":
        monkeypatch.chdir(programs.write(f"{name}/file", "").parent)
        with programs.manager().load("joblib", prefix) as env:
            env.launch(persistent=True)
            pid, directories = env.execute(seg, "run")
        pids.add(pid)
        assert directories == [os.getcwd()] and len(pids) == 1
