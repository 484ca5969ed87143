"""An object that code took from a library means the worker's own, and any other object is copied."""

import sys
import textwrap

import pytest

from support import run_program

LIBRARY = """
    import os, threading

    class Settings(dict):
        def __init__(self):
            self.lock = threading.Lock()  # so that a copy fails
            self["pid"] = os.getpid()

        def owner(self):
            return self["pid"]

    settings = Settings()
    table = {"pid": os.getpid()}
    current = {"pid": None}
"""
SETUP = """
import os, sys
from wetlands_runtime import EnvironmentManager
env = EnvironmentManager().main_environment
env.launch(worker_env=lambda _: {"PYTHONPATH": sys.argv[1]})
sys.path.append(os.path.abspath("site-packages"))
def there(function):
    return env.executor().submit(function).result()
worker = there(os.getpid)
"""


@pytest.fixture
def run(tmp_path):
    """Run a script whose host has the library `reedbed`, and whose worker has it too unless told not to."""
    installed = tmp_path / "site-packages"
    (installed / "reedbed").mkdir(parents=True)
    (installed / "reedbed" / "__init__.py").write_text("from .state import *")
    (installed / "reedbed" / "state.py").write_text(textwrap.dedent(LIBRARY))
    (tmp_path / "passed_on.py").write_text("from reedbed import settings as shared")

    def run(source, *, worker_has_it=True):
        path = installed if worker_has_it else ""
        return run_program(SETUP + textwrap.dedent(source), tmp_path, path).stdout

    return run


def test_however_the_code_took_it_it_is_the_workers_own(run):
    run("""
        import reedbed.state
        import reedbed as library
        from reedbed import settings, table as renamed
        from passed_on import shared

        assigned, owner = library.settings, settings.owner

        def enclosing():
            from reedbed.state import table as local
            return lambda: local["pid"]

        class Holder:
            options = reedbed.state.settings

        for function in (
            lambda: settings["pid"],
            lambda: renamed["pid"],
            lambda: assigned["pid"],
            lambda: owner(),
            lambda: Holder.options["pid"],
            lambda given=settings: given["pid"],
            lambda *, given=reedbed.table: given["pid"],
            enclosing(),
        ):
            assert there(function) == worker, function.__code__.co_firstlineno
    """)


@pytest.mark.needs("long")
@pytest.mark.parametrize("statement", ["from reedbed import *", "from passed_on import shared as settings"])
def test_it_may_come_by_a_star_or_through_a_module_of_the_users(run, statement):
    run(f"{statement}\nassert there(lambda: settings['pid']) == worker")


def test_what_the_user_gave_the_library_and_what_is_an_argument_are_copied(run):
    run("""
        import reedbed
        from reedbed import table

        before = reedbed.current
        current = reedbed.current = {"pid": "mine"}
        assert there(lambda: current["pid"]) == "mine"
        assert env.executor().submit(lambda given: given["pid"], table).result() == os.getpid()
    """)


def test_without_the_library_plain_data_is_copied_and_the_rest_is_explained(run):
    source = """
        from reedbed import settings, table
        assert there(lambda: table["pid"]) == os.getpid()
        print(env.executor().submit(lambda: settings).exception())
    """
    printed = run(source, worker_has_it=False)
    assert "it needs reedbed.settings, which environment 'main' lacks" in printed
    assert "Install reedbed there" in printed


@pytest.mark.needs("long")
def test_code_without_source_gets_the_workers_own_too(run):
    run("""
        names = {"__name__": "typed"}
        exec("from reedbed import settings\\ndef pid(): return settings['pid']", names)
        assert there(names["pid"]) == worker
    """)


@pytest.mark.needs("long")
def test_a_notebook_may_import_it_in_an_earlier_cell_under_a_magic(run):
    run("""
        from IPython.core.interactiveshell import InteractiveShell

        shell = InteractiveShell.instance(user_ns={"there": there}, ipython_dir=os.getcwd())
        for cell in ("%%time\\nfrom reedbed import table as options", "pid = there(lambda: options['pid'])"):
            shell.run_cell(cell).raise_error()
        assert shell.user_ns["pid"] == worker
    """)


def test_the_programs_arguments_are_copied(env):
    from sys import argv

    assert env.executor().submit(lambda: argv).result() == sys.argv
