"""A package's computing files work even where its `__init__.py` cannot run whole."""

import os

import pytest

from wetlands_runtime import ExecutionException
from wetlands_transfer.code import scopes

from support.hosts import host  # noqa: F401

# ruff: noqa: F811 - the fixture is imported
pytestmark = pytest.mark.system

CRASH = "import os\nos._exit(3)"


def call(env, host, init, body, name="spots", **files):
    """Evaluate an expression in a module of a package that has this `__init__.py`."""
    source = f"import {name} as package\ndef run(): return {body}"
    files = {f"{name}/{stem}.py": text for stem, text in {"__init__": init, "run": source, **files}.items()}
    return env.execute(host.write("project", files) / name / "run.py", "run")


def test_a_toolkit_may_be_missing_or_fail_or_exit_or_crash(env, host):
    toolkits = {
        "failing.py": "raise OSError('libGL.so.1: cannot open shared object file')",
        "exiting.py": "raise SystemExit('no display')",
        "crashing.py": CRASH,
        "headless.py": "import os\ndef start(): os._exit(3)\ndef screen(): raise RuntimeError('no screen')",
    }
    host.add("toolkits", toolkits)
    init = """
        '''The docstring.'''
        from __future__ import annotations
        BEFORE: NotDefined = 1
        import missing, math
        import failing
        from . import dock, registered
        import exiting
        import crashing as again
        import headless
        application = headless.start()
        screen = headless.screen()
        class Window(missing.Window): pass
        '''Not the docstring.'''
        AFTER = math.floor(2.5)
        __all__ = ["AFTER", "Window"]
    """
    body = "package.BEFORE, package.AFTER, package.registered.DONE, package.__doc__, package.__all__"
    got = call(env, host, init, body, dock="import crashing", registered="DONE = True")
    assert got == (1, 2, True, "The docstring.", ["AFTER"])


@pytest.mark.parametrize(
    ("init", "body"),
    [
        ("from toolkit import GAIN", "package.GAIN"),
        ("GAIN = 1\nimport toolkit\nGAIN = toolkit.gain()", "package.GAIN"),
        ("from toolkit import *", "package.GAIN"),
        ("import toolkit\ndef gain(): return toolkit.gain()", "package.gain()"),
    ],
)
@pytest.mark.needs("long")
def test_using_what_was_left_out_names_the_cause(env, host, init, body):
    with pytest.raises(ExecutionException) as raised:
        call(env, host, init, body)
    assert (
        "__init__.py cannot run here (ModuleNotFoundError: No module named 'toolkit')"
        in raised.value.exception
    )


@pytest.mark.parametrize("fault", ["GAIN = 1 / 0", "if True: raise ImportError('too old')", "GAIN = typo"])
@pytest.mark.needs("long")
def test_a_fault_of_the_packages_own_is_raised(env, host, fault):
    with pytest.raises(ExecutionException, match=r"division by zero|too old|'typo'"):
        call(env, host, f"import toolkit\n{fault}", "1")


def test_a_missing_toolkit_is_passed_over_quietly_and_a_faulty_module_with_a_warning(env, host, caplog):
    assert call(env, host, "import toolkit\nfrom . import table", "1", table="1 / 0") == 1
    assert "line 2 of" in caplog.text and "ZeroDivisionError" in caplog.text
    assert "toolkit" not in caplog.text.replace(str(host.folder), "")


def test_other_code_that_imports_the_package_still_gets_the_error(env, host):
    files = {"main.py": "def run():\n    try: import spots\n    except ImportError: return 'lacking'"}
    main = host.write("project", files) / "main.py"
    for _ in range(2):
        assert env.execute(main, "run") == "lacking"
        assert call(env, host, "from . import run\nimport toolkit", "package.run.__name__") == "spots.run"


def test_an_optional_subpackage_still_fails_to_import(env, host):
    host.write("project", {"spots/gpu/__init__.py": "import toolkit"})
    init = "try:\n    from . import gpu\nexcept ImportError:\n    gpu = None"
    assert call(env, host, init, "package.gpu") is None


def test_no_child_is_started_for_libraries_that_the_called_file_needs_anyway(env, host):
    log = host.folder / "runs.txt"
    host.add("libraries", {"needed.py": "import spare", "spare.py": "", "unneeded.py": ""})
    init = f"with open({str(log)!r}, 'a') as file: file.write(__name__)\nimport csv\nfrom . import model\n"
    run = "from .model import needed\ndef run(): pass"
    call(env, host, init, "", "a", model="import needed", run=run)
    call(env, host, init + "import unneeded", "", "b", model="import needed", run=run)
    assert log.read_text() == "abb"


def test_a_module_that_is_for_the_host_is_not_run(env, host):
    scopes.keep_from_workers("viewer_plugin.dock")
    init, body = "from . import dock\nGAIN = 2", "package.GAIN, 'dock' in vars(package)"
    assert call(env, host, init, body, "viewer_plugin", dock="") == (2, False)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it forks")
@pytest.mark.needs("long")
def test_a_toolkit_that_forks_a_helper_does_not_hold_up_the_trial(env, host):
    gate = host.folder / "gate"
    toolkit = f"""
        import os, time
        if not os.fork():
            while not os.path.exists({str(gate)!r}):
                time.sleep(0.05)
            os._exit(0)
    """
    host.add("toolkits", {"forking.py": toolkit})
    root = host.write("project", {"spots/__init__.py": "import forking", "spots/run.py": "run = int"})
    try:
        assert env.submit(root / "spots/run.py", "run").wait_for(60).result == 0
    finally:
        gate.touch()
