"""What imports and factories have learnt from the disk and the working directory."""

import enum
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
