"""Remote functions of a script, a module, an installed package and a notebook."""

import sys
import textwrap

import pytest

from support import run_program

# A worker passes over an error in an `__init__.py`, so the evidence is a file.
ONLY_HERE = (
    "import os\nif os.getpid() != int(os.environ['HOST_PID']): open(f'{__name__}.imported', 'w').close()\n"
)
FILES = {
    "__init__": "from .widget import total",
    "models": "loads = []\ndef load(): loads.append(1); return len(loads)",
    "envs": ONLY_HERE
    + """
import sys
from wetlands_runtime import EnvironmentManager
env = EnvironmentManager().load("there", sys.argv[1])
def from_envs(): return 1
""",
    "dialogs": ONLY_HERE + "import magicgui\ndef from_dialogs(): return 10",
    "between": ONLY_HERE + "from {0}dialogs import from_dialogs\ndef ten(): return from_dialogs()",
    "late": "VALUE = 1000",
    "widget": ONLY_HERE
    + """
import dataclasses, threading
from {0}envs import env, from_envs
from {0}between import ten
import reed_models
from {0}models import load

UNUSED = threading.Lock()

@dataclasses.dataclass
class Options:
    gain: int

def hidden(function):
    return lambda *args: function(*args)

@env.function(retries=1)
def total(options):
    from {0}late import VALUE
    return Options(options.gain * (from_envs() + ten() + defined_later()) + VALUE)

@env.function
@hidden
def loads():
    return reed_models.load(), load()

def defined_later():
    return 100
""",
}
PROGRAM = """
import importlib, os, sys
os.environ["HOST_PID"] = str(os.getpid())
sys.path += [os.path.abspath("site-packages")]
widget = importlib.import_module(sys.argv[2])
assert widget.total(widget.Options(2)) == widget.Options(1222)
assert list(widget.total.map([widget.Options(1)])) == [widget.Options(1111)]
assert [widget.loads() for _ in range(3)] == [(1, 1), (2, 2), (3, 3)]
"""


@pytest.mark.parametrize(
    ("where", "folder"),
    [
        ("env", "site-packages/reed"),
        ("bare_env", "."),
        ("bare_env", "reed"),
        ("bare_env", "site-packages/reed"),
    ],
)
def test_a_worker_imports_no_module_that_makes_the_environment_or_a_window(request, tmp_path, where, folder):
    env, is_package = request.getfixturevalue(where), folder != "."
    for path in (tmp_path / folder, tmp_path / "site-packages"):
        path.mkdir(parents=True, exist_ok=True)
    (tmp_path / "site-packages" / "magicgui.py").write_text(ONLY_HERE)
    (tmp_path / "reed_models.py").write_text("loads = []\ndef load(): loads.append(1); return len(loads)")
    for name, text in FILES.items():
        if is_package or name != "__init__":
            (tmp_path / folder / f"{name}.py").write_text(text.replace("{0}", "." * is_package))
    run_program(PROGRAM, tmp_path, env.path, "reed.widget" if is_package else "widget")
    assert list(tmp_path.glob("*.imported")) == []


def test_a_function_that_is_not_decorated_goes_by_its_file(env, tmp_path, monkeypatch):
    (tmp_path / "reed_counter.py").write_text("calls = []\ndef count(): calls.append(1); return len(calls)")
    monkeypatch.syspath_prepend(tmp_path)
    import reed_counter

    try:
        count = env.function(reed_counter.count)
        assert [count(), count(), env.executor().submit(reed_counter.count).result()] == [1, 2, 3]
        reed_counter.calls.append(1)
        assert count() == 4
    finally:
        del sys.modules["reed_counter"]


@pytest.mark.needs("long")
@pytest.mark.parametrize("in_process", [False, True])
def test_a_worker_that_imports_the_module_itself_gets_the_plain_function(tmp_path, in_process):
    steps = """
        import os, threading
        from wetlands_runtime import EnvironmentManager
        env = EnvironmentManager().main_environment

        @env.function
        def place():
            return os.getpid(), threading.get_ident()

        def is_in_place():
            return place() == place.__wrapped__()
    """
    (tmp_path / "steps.py").write_text(textwrap.dedent(steps))
    program = f"""
        import steps
        steps.env.launch(in_process={in_process})
        assert steps.env.execute("steps.py", "is_in_place")
        assert not steps.is_in_place()
    """
    run_program(program, tmp_path, timeout=60)


def test_a_notebook_may_define_and_redefine_it_under_a_magic(bare_env, tmp_path):
    program = r"""
        import sys
        from jupyter_client.manager import run_kernel

        cells = (
            f"import wetlands_runtime as w\nenv = w.EnvironmentManager().load('bare', {sys.argv[1]!r})",
            "def helper(x): return x + 1",
            "%%time\n@env.function\ndef f(x):\n    return helper(x) * gain\ngain = 2\nassert f(1) == 4",
            "gain = 3\nassert f(1) == 6",
            "%%time\ndef helper(x): return x + 2\nassert list(f.map([1])) == [f(1)] == [9]",
            "env.exit()",
        )
        with run_kernel() as kernel:
            for cell in cells:
                reply = kernel.execute_interactive(cell, timeout=100)["content"]
                assert reply["status"] == "ok", reply
    """
    variables = {"IPYTHONDIR": str(tmp_path), "JUPYTER_RUNTIME_DIR": str(tmp_path)}
    run_program(program, tmp_path, bare_env.path, env=variables)


@pytest.mark.needs("long")
def test_autoreload_updates_a_function_that_was_imported_by_name(tmp_path):
    program = r"""
        import os, pathlib, sys, time
        from IPython.core.interactiveshell import InteractiveShell
        from wetlands_runtime import EnvironmentManager

        shell = InteractiveShell.instance(ipython_dir=os.getcwd())
        shell.user_ns["env"] = EnvironmentManager().main_environment
        sys.path.insert(0, os.getcwd())
        shell.run_cell("%load_ext autoreload\n%autoreload 2").raise_error()
        for number in range(3):
            text = f"from __main__ import env\n@env.function\ndef level(): return {number}"
            pathlib.Path("levels.py").write_text(text)
            os.utime("levels.py", (time.time() + 2 * number,) * 2)
            if number == 0:
                shell.run_cell("from levels import level").raise_error()
            shell.run_cell(f"assert level() == level.__wrapped__() == {number}").raise_error()
    """
    run_program(program, tmp_path)
