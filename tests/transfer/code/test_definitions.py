"""Functions and classes, from the host to real workers of three Python versions, and back."""

import dataclasses
import importlib
import os
import pathlib
import re
import sys
import textwrap
import threading
import types

import cloudpickle
import numpy as np
import pytest

from wetlands_transfer import TransferError

from support import ROOT, TARGETS, run_program

SCRIPT = ROOT / "tests" / "targets" / "script_definitions.py"
SENDERS = ROOT / "tests" / "targets" / "senders.py"
CASES = re.findall(r"^def (case_\w+)", SCRIPT.read_text(encoding="utf-8"), re.MULTILINE)


@pytest.fixture(params=["env", "bare_env", "new_env"])
def any_env(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def script(monkeypatch):
    """The script's definitions, in `__main__`."""
    module = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", module)
    exec(compile(SCRIPT.read_bytes(), str(SCRIPT), "exec"), vars(module))
    return module


def call(env, function, *args):
    return env.executor().submit(function, *args).result()


def test_an_installed_method_means_the_workers_own(any_env, tmp_path):
    assert call(any_env, pathlib.Path.cwd) == pathlib.Path.cwd()
    assert call(any_env, tmp_path.is_dir) is True


def test_what_was_imported_from_os_or_sys_means_the_workers_own_and_an_argument_does_not(any_env):
    from os import environ
    from sys import modules, path, version_info

    def look(given):
        environ["SET_THERE"] = "yes"
        are_own = path is sys.path and modules is sys.modules and version_info is sys.version_info
        return environ["DEVICE"], os.getenv("SET_THERE"), are_own, given

    any_env.launch(worker_env=lambda index: {"DEVICE": "gpu"})
    assert call(any_env, look, sys.path) == ("gpu", "yes", True, sys.path)


def test_a_scripts_code_does_in_any_worker_what_it_does_here(any_env, script):
    assert len(CASES) > 10
    for name in CASES:
        case = getattr(script, name)
        expected = case()
        assert call(any_env, case) == expected, name
        assert call(any_env, case) == expected, f"{name}, the second time"


@pytest.mark.parametrize("sender", ["bare_env", "new_env"])
def test_other_pythons_can_send_that_code_too(request, sender, script):
    env = request.getfixturevalue(sender)
    for name in CASES:
        received = env.execute(SENDERS, "definition_from", (str(SCRIPT), name))
        assert received() == getattr(script, name)(), name


def test_every_python_finds_the_source_of_real_code(any_env):
    assert any_env.execute(SENDERS, "count_found", (["textwrap", "fractions", "asyncio.locks"],)) > 80


def test_an_instance_comes_back_as_the_hosts_own_untouched_class(any_env, script):
    class Local(script.Square):
        def area(self):
            return -super().area()

    method, local_method = script.Square.area, Local.area
    sent = [script.Square(1), Local(1), script.Point(1), script.Colour.RED, script.Span(1), script.NAMED]
    back = any_env.execute(TARGETS, "identity", (sent,))
    assert list(map(type, back)) == list(map(type, sent))
    assert back[2:5] == sent[2:5]
    assert type(call(any_env, lambda: Local(2))) is Local
    assert (script.Square.area, Local.area) == (method, local_method)


def test_a_worker_keeps_one_copy_of_a_class_and_follows_changes_to_it(bare_env, script):
    bare_env.execute(TARGETS, "keep", script.Square(1))
    script.Square.sides = 5
    question = "type(kept[0]) is args[0], kept[0].sides"
    assert bare_env.execute(TARGETS, "evaluate", (question, script.Square)) == (True, 5)


def test_what_a_worker_puts_on_a_class_stays_there(bare_env, script):
    def load(square):
        type(square).model = __import__("threading").Lock()
        return square

    assert type(call(bare_env, load, script.Square(1))) is script.Square
    assert not hasattr(script.Square, "model")


def test_a_closure_made_in_a_worker_comes_back_and_goes_on(bare_env, new_env, script):
    step, _ = call(bare_env, script.counter, 100)
    assert call(new_env, step, 5) == 110
    assert step() == 102


def test_arrays_in_a_closure_cross_numpy_versions(old_env):
    weights = np.arange(1 << 18, dtype=">u4")
    assert np.array_equal(call(old_env, lambda x: np.add(weights, x), 1), weights + 1)


def test_newer_annotations_and_slotted_dataclasses_reach_python_39(bare_env):
    @dataclasses.dataclass(frozen=True, slots=True)
    class Size:
        width: int | None = 3

    def widen(size: Size | None, by: np.ndarray | int = 1) -> Size:
        return Size(size.width + Size().width + by)

    assert call(bare_env, widen, Size(2)) == Size(6)


def test_keyword_only_fields_arrive_or_are_refused_with_advice(bare_env, new_env):
    @dataclasses.dataclass(kw_only=True)
    class Options:
        depth: int = 1
        name: str

    assert call(new_env, lambda: Options(name="a")) == Options(name="a")
    with pytest.raises(TransferError, match=r"Options has a keyword-only field.*Leave out kw_only"):
        call(bare_env, lambda: Options(name="a"))


def test_syntax_that_the_worker_lacks_is_explained(bare_env):
    def classify(value):
        match value:
            case 1:
                return "one"

    with pytest.raises(TransferError, match=r"classify \(line \d+ of .*not valid in Python 3\.9.*'bare'"):
        call(bare_env, classify, 1)
    assert call(bare_env, abs, -1) == 1


def test_code_without_source_goes_only_to_the_same_python(env, bare_env):
    function = eval("lambda x: x + 1")
    assert call(env, function, 1) == 2
    with pytest.raises(
        TransferError, match=r"Python 3\.9.*no source.*Define it in a file or a notebook cell"
    ):
        call(bare_env, function, 1)


def test_a_variable_that_cannot_be_sent_is_named(env):
    guard = threading.Lock()
    with pytest.raises(TransferError, match=r"Cannot send the function's guard: this lock cannot be pickled"):
        call(env, lambda: guard.locked())


def test_a_remote_traceback_shows_the_file_and_the_line(any_env):
    def divide(x):
        return 1 / x  # the failing line

    cause = any_env.executor().submit(divide, 0).exception().__cause__
    assert f'"{__file__}", line {divide.__code__.co_firstlineno + 1}, in divide' in str(cause)
    assert "# the failing line" in str(cause)


def test_an_annotation_that_cannot_cross_arrives_as_text(bare_env):
    class Viewer:
        guard = threading.Lock()

    class Widget:
        def show(self):
            return pytest

    def segment(image: np.ndarray, viewer: Viewer, widget: Widget, path: pathlib.Path): ...

    hints = call(bare_env, lambda: segment.__annotations__)
    assert [type(hint) for hint in hints.values()] == [str, str, str, type]


def asserting(number):
    assert number > 0, "not positive"
    return number


def test_functions_of_a_test_module_cross_without_pytest(any_env):
    assert call(any_env, asserting, 4) == 4
    with pytest.raises(AssertionError, match="not positive"):
        call(any_env, asserting, 0)


@pytest.mark.needs("pythons")
@pytest.mark.parametrize("python", ["3.8", "3.14", "3.15"])
def test_the_oldest_and_the_newest_pythons_take_and_send_a_scripts_code(manager, script, python):
    env = manager.create(f"bare-{python}", {"python": python})
    for name in CASES:
        expected = getattr(script, name)()
        assert call(env, getattr(script, name)) == expected, name
        assert env.execute(SENDERS, "definition_from", (str(SCRIPT), name))() == expected, name


@pytest.mark.needs("pythons")
def test_lazy_imports_and_deferred_annotations_of_python_315(manager, tmp_path):
    source = """
        import dataclasses
        lazy import fractions
        lazy from math import floor

        def make(task: OnlyForTypeCheckers):
            type Size = int | None

            @dataclasses.dataclass
            class Box:
                size: Size
                other: OnlyForTypeCheckers = None

            return lambda: (floor(fractions.Fraction(7, 2)), Box(1).size, Box.__annotations__["size"])
    """
    (tmp_path / "newest.py").write_text(textwrap.dedent(source))
    made = manager.create("bare-3.15", {"python": "3.15"}).execute(tmp_path / "newest.py", "make")
    number, size, hint = made()
    assert (number, size, getattr(hint, "__value__", hint)) == (3, 1, int | None)


# The user's own modules.


POND = """
    from pond_depth import DEPTH
    calls = []
    class Frog:
        pass
    def count(frog=None):
        calls.append(frog)
        return len(calls), DEPTH, isinstance(frog, Frog), Frog()
"""


def test_a_function_from_a_module_is_found_by_its_file(bare_env, modules):
    pond = modules(pond=POND, pond_depth="DEPTH = 2")
    assert call(bare_env, pond.count, pond.Frog())[:3] == (1, 2, True)
    calls, _, _, frog = bare_env.execute(pond.__file__, "count")
    assert (calls, type(frog)) == (2, pond.Frog)


def test_a_package_without_an_init_file_works(bare_env, modules):
    inner = modules(pond__inner="from . import other\ndef f(): return other.X", pond__other="X = 4")
    assert call(bare_env, inner.f) == 4


def test_a_lambda_brings_the_modules_and_classes_that_it_uses(bare_env, modules):
    pond = modules(pond=POND, pond_depth="DEPTH = 2")
    frog = modules(pond_life="class Newt: pass").Newt
    assert call(bare_env, lambda: pond.count()[1]) == 2
    assert type(call(bare_env, lambda: frog())) is frog


def test_a_class_of_the_users_arrives_whatever_the_worker_has_run_before(bare_env, modules):
    pond = modules(pond=POND, pond_depth="DEPTH = 2")
    assert type(bare_env.execute(TARGETS, "identity", pond.Frog())) is pond.Frog
    bare_env.execute(pond.__file__, "count")
    assert type(bare_env.execute(TARGETS, "identity", pond.Frog())) is pond.Frog


def test_a_module_that_the_worker_cannot_import_is_explained(bare_env, modules):
    pond = modules(pond="import pytest\ndef f(): pass")
    with pytest.raises(TransferError, match=r"pond\.py, which environment 'bare' cannot import.*pytest"):
        call(bare_env, pond.f)


@pytest.mark.parametrize("edit", [("x + N", "x - N"), ("N = 1", "N = 5")])
def test_an_edited_file_never_runs_in_place_of_the_imported_code(env, bare_env, modules, edit):
    source = "N = 1\ndef helper(x): return x + N\ndef f(x): return helper(x)\n"
    pond = modules(pond=source)
    modules(pond=source.replace(*edit))
    assert call(env, pond.f, 10) == 11
    if edit[0] == "N = 1":  # the text of the functions still stands
        assert call(bare_env, pond.f, 10) == 11
    else:
        with pytest.raises(TransferError, match=r"helper .*pond\.py has changed.*Reload the module"):
            call(bare_env, pond.f, 10)


def test_a_constant_that_the_program_sets_counts_whatever_the_files_time(env, modules):
    pond = modules(pond="LEVEL = 1\ncalls = []\ndef level(): calls.append(1); return LEVEL, len(calls)")
    os.utime(pond.__file__, (10**9, 10**9))
    assert [call(env, pond.level), call(env, pond.level)] == [(1, 1), (1, 2)]  # by its file
    pond.LEVEL = 5
    assert call(env, pond.level) == (5, 1)
    os.utime(pond.__file__)
    assert call(env, pond.level) == (5, 1)


def test_negative_numbers_tuples_and_defaults_are_the_programs_too(env, modules):
    source = "LOW = -1\nSHAPE = (3, 3)\ncalls = []\n"
    source += "def get(size=2, *, unit='px'): calls.append(1); return LOW, SHAPE, size, unit, len(calls)"
    pond = modules(pond=source)
    assert [call(env, pond.get)[-1] for _ in range(2)] == [1, 2]  # by its file
    for old, new in [("-1", "-2"), ("3)", "4)"), ("=2", "=3"), ("px", "um")]:
        modules(pond=source.replace(old, new))
        assert call(env, pond.get) == (-1, (3, 3), 2, "px", 1)
    modules(pond=source)
    pond.SHAPE = (3, 5)
    assert call(env, pond.get)[1] == (3, 5)


def test_a_module_can_be_registered_to_go_by_value_at_any_time(env, modules, tmp_path, monkeypatch):
    (tmp_path / "site-packages").mkdir()
    (tmp_path / "site-packages" / "pond_tools.py").write_text("def double(x): return 2 * x")
    env.launch()
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    tools = importlib.import_module("pond_tools")
    for _ in range(2):
        with pytest.raises(TransferError, match="lacks"):
            call(env, lambda: tools.double(4))
        cloudpickle.register_pickle_by_value(tools)
        try:
            assert call(env, lambda: tools.double(4)) == 8
        finally:
            cloudpickle.unregister_pickle_by_value(tools)


def test_a_worker_follows_a_reload(bare_env, modules):
    pond = modules(pond="def f(): return 1")
    assert call(bare_env, pond.f) == 1
    modules(pond="def f(): return 2")
    assert call(bare_env, importlib.reload(pond).f) == 2


def test_a_script_that_is_also_the_target_module_has_one_set_of_classes(bare_env, tmp_path):
    done = run_program(
        """
        import dataclasses, sys

        @dataclasses.dataclass
        class Size:
            width: int

        def widen(size):
            assert type(size) is Size
            return Size(size.width + 1)

        if __name__ == "__main__":
            from wetlands_runtime import EnvironmentManager
            with EnvironmentManager() as manager:
                print(manager.load("bare", sys.argv[1]).execute(__file__, "widen", Size(1)) == Size(2))
        """,
        tmp_path,
        bare_env.path,
    )
    assert done.stdout.split() == ["True"]
