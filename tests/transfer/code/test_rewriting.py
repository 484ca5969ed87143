"""Decorators that write a function's code anew."""

import sys
import textwrap

import pytest

from wetlands_transfer import TransferError

from support import run_program

DECORATORS = """
    import ast, functools, inspect, textwrap

    def _negated(function):
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
        tree.body[0].decorator_list = []
        tree.body[0].body[-1].value = ast.UnaryOp(ast.USub(), tree.body[0].body[-1].value)
        made = {}
        code = compile(ast.fix_missing_locations(tree), function.__code__.co_filename, "exec")
        exec(code, function.__globals__, made)
        return made[function.__name__]

    def replacing(function):
        return _negated(function)

    def wrapping(function):
        return functools.wraps(function)(_negated(function))

    def in_place(function):
        function.__code__ = _negated(function).__code__
        return function

    registered = []

    def register(function):
        registered.append(function)
        return function
"""
MODULE = """
    import pond_tools
    calls = []
    def count():
        calls.append(1)
        return len(calls)
    @pond_tools.register
    @pond_tools.{}
    def scale(x):
        return 3 * x
"""
KINDS = ["replacing", "wrapping", "in_place"]


def call(env, function, *args):
    return env.executor().submit(function, *args).result()


@pytest.mark.parametrize("kind", KINDS)
def test_a_module_with_a_rewritten_function_goes_by_its_file_until_it_is_edited(env, modules, kind):
    pond = modules(pond=MODULE.format(kind), pond_tools=DECORATORS)
    assert [call(env, pond.count), call(env, pond.count), call(env, pond.scale, 2)] == [1, 2, -6]
    modules(pond=MODULE.format(kind).replace("3 * x", "4 * x"))
    env.exit()
    assert [call(env, pond.count), call(env, pond.count), call(env, pond.scale, 2)] == [1, 1, -6]
    assert len(pond.pond_tools.registered) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_the_advice_for_a_rewritten_function_of_a_script_works(bare_env, modules, kind):
    pond = modules(pond=MODULE.format(kind), pond_tools=DECORATORS)
    script = {"__name__": "__main__"}
    with open(pond.__file__) as file:
        exec(compile(file.read(), pond.__file__, "exec"), script)
    with pytest.raises(TransferError, match=r"a decorator wrote its code.*top level of a module of its own"):
        call(bare_env, script["scale"], 2)
    assert call(bare_env, pond.scale, 2) == -6


LIBRARY = """
    import functools, threading

    def locking(function):
        lock = threading.Lock()
        @functools.wraps(function)
        def wrapper(x):
            with lock:
                return function(x)
        return wrapper

    def look_up(module, name):
        return getattr(__import__(module), name)

    class Named:
        def __init__(self, function):
            functools.update_wrapper(self, function)
        def __call__(self, x):
            return self.__wrapped__(x)
        def __reduce__(self):
            return look_up, (self.__module__, self.__name__)
"""


@pytest.mark.parametrize("decorator", ["locking", "Named"])
@pytest.mark.needs("long")
def test_the_advice_for_a_librarys_decorator_that_cannot_go_by_value_works(env, modules, tmp_path, decorator):
    site = tmp_path / "site-packages"
    site.mkdir()
    (site / "pond_library.py").write_text(textwrap.dedent(LIBRARY))
    sys.path.append(str(site))
    env.launch(worker_env=lambda _: {"PYTHONPATH": str(site)})
    source = f"import pond_library\n@pond_library.{decorator}\ndef scale(x): return 3 * x"
    exec(source, script := {"__name__": "__main__"})
    with pytest.raises(TransferError, match=r"module of its own.*env.function\(f\) outside that module"):
        call(env, script["scale"], 2)
    assert env.function(modules(pond=source).scale)(2) == 6


CHECKED = """
import beartype, pydantic, typeguard

calls = []

def count():
    calls.append(1)
    return len(calls)

@typeguard.typechecked
class Scaler:
    def scale(self, x: int) -> int:
        return 3 * x

@typeguard.typechecked(collection_check_strategy=typeguard.CollectionCheckStrategy.ALL_ITEMS)
def guarded(x: int) -> int:
    return Scaler().scale(x)

@beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))
def beared(x: float) -> float:
    return 3 * x if x < 3 else beared(2)

@pydantic.validate_call(config={"strict": True})
def validated(x: int) -> int:
    return 3 * x
"""
HOST = """
import sys
from wetlands_runtime import EnvironmentManager

manager = EnvironmentManager()
pip = ["beartype", "pydantic", "typeguard"]
version = "%d.%d" % sys.version_info[:2]
same = manager.create(f"checkers-{version}", {"python": version, "pip": pip}, isolated=True)
other = manager.create("checkers-other", {"python": sys.argv[1], "pip": pip}, isolated=True)
sys.path.insert(0, same.execute("sysconfig", "get_path", "purelib"))
"""
CHECKS = """
import steps

for env in (same, other):
    submit = env.executor().submit
    assert [submit(steps.count).result() for _ in range(3)] == [1, 2, 3]
    for function in (steps.guarded, steps.beared, steps.validated, beared, validated):
        assert submit(function, 2).result() == 6
        error = submit(function, "2").exception()
        kind = getattr(error, "type_name", type(error).__name__)
        assert any(word in kind for word in ("TypeCheckError", "Violation", "ValidationError")), repr(error)
assert same.executor().submit(guarded, 2).result() == 6
print(other.executor().submit(guarded, 2).exception())
"""


@pytest.mark.needs("pythons", "index")
def test_type_checkers_keep_working_in_modules_and_scripts(tmp_path):
    (tmp_path / "steps.py").write_text(CHECKED)
    done = run_program(HOST + CHECKED + CHECKS, tmp_path, "3.10" if sys.version_info >= (3, 11) else "3.11")
    assert "a decorator wrote its code" in done.stdout
