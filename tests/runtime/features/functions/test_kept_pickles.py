"""An unchanged function is pickled and loaded once, and no call ever sees a stale variable."""

import gc
import math
import sys
import types
import typing
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from wetlands_transfer import ArgumentTransferStrategy, registry
from wetlands_transfer.encoding import kept_functions

SCRIPT = """
import math

level = 1
settings = {"sizes": [1, (2, 3)]}

def helper():
    return level

def make():
    enclosed = 0
    def report(default=[0], *, keyword=0):
        return repr([helper(), settings, enclosed, default, keyword, vars(report), math.__name__])
    return report

report = make()
"""
VALUES = st.sampled_from(
    [0, 0.0, -0.0, False, 1, True, "1", b"1", None, (0,), (False,), math.nan, np.ones(1)]
)
CHANGES = [
    "level = value",
    "settings['sizes'][0] = value",
    "settings['sizes'].append(value)",
    "settings[repr(value)] = settings.pop(repr(value), 0)",
    "settings = {'sizes': [value]}",
    "helper = lambda value=value: value",
    "helper.__code__ = (lambda *_: [level]).__code__",
    "report.__closure__[0].cell_contents = value",
    "report.__defaults__ = ([value],)",
    "report.__defaults__[0].append(value)",
    "report.__kwdefaults__['keyword'] = value",
    "report.note = value",
    "report.__kwdefaults__ = {'keyword': value}",
    "report.__dict__ = {'other': value}",
    "settings['sizes'].reverse()",
    "settings['sizes'].append({0}); settings['sizes'][-1].add(repr(value) == '0')",
    "globals().pop('repr', None); globals()[f'name{len(globals())}'] = 0",
    "import json as math",
    "repr = lambda items: ascii(items) + '!'",
    "pass",
]


@settings(max_examples=25)
@example([(change, 7) for change in CHANGES])
@given(st.lists(st.tuples(st.sampled_from(CHANGES), VALUES), max_size=8))
def test_after_any_change_a_call_gives_what_it_gives_here(env, changes):
    script = {"__name__": "__main__"}
    exec(SCRIPT, script)
    remote = env.function(script["report"])
    for change, script["value"] in [("pass", None), *changes]:
        exec(change, script)
        assert remote() == remote() == script["report"]()


def test_an_unchanged_function_is_pickled_once_and_loaded_once(env, monkeypatch):
    pickled, dumps = [], kept_functions.dumps_if_no_class
    monkeypatch.setattr(
        kept_functions, "dumps_if_no_class", lambda *given: pickled.append(1) or dumps(*given)
    )
    sizes = [1, 2]

    @env.function
    def frame_of(image: np.ndarray) -> object:
        return id(sys.__dict__.setdefault("seen", {}).setdefault(id(sizes), sizes)), len(sizes)

    for _ in range(3):  # the first calls import modules, on both sides
        frame_of(np.ones(2))
    pickled.clear()
    assert len({frame_of(np.ones(2)) for _ in range(5)}) == 1
    assert not pickled
    sizes.append(3)
    assert frame_of(np.ones(2))[1] == 3
    assert pickled == [1]


@pytest.mark.parametrize(
    "body",
    [
        "global count; count += 1; return count",
        "items.append(1); return len(items)",
        "seen.append(1); return len(seen)",
        "step.calls = getattr(step, 'calls', 0) + 1; return step.calls",
        "globals()['new'] = globals().get('new', 0) + 1; return globals()['new']",
        "return counter()",
    ],
)
def test_each_call_gets_fresh_copies_of_the_variables(env, body):
    script = {"__name__": "__main__", "count": 0, "items": []}
    exec(
        "def make(n=0):\n def counter():\n  nonlocal n; n += 1; return n\n return counter\ncounter = make()",
        script,
    )
    exec(f"def step(seen=[]): {body}", script)
    remote = env.function(script["step"])
    assert [remote() for _ in range(4)] == [1] * 4
    assert list(env.function(lambda _: script["step"]()).map(range(3))) == [1] * 3


def test_a_worker_does_not_keep_what_a_call_left_in_a_variable(env):
    kept = []

    @env.function
    def keep(image):
        kept.append(image)
        sys.left = weakref.ref(image)

    for _ in range(3):
        keep(np.ones(3))
    assert env.function(lambda: (gc.collect(), sys.left() is None)[1])()


def test_a_variable_that_is_also_an_argument_arrives_as_one_object(env):
    items = [1]
    is_same = env.function(lambda given: given is items)
    assert [is_same(0), is_same(items), is_same(0)] == [False, True, False]


def test_changes_inside_objects_and_classes_are_seen(env):
    class Settings:
        gain = 1

    weights, options = np.zeros(2), types.SimpleNamespace(gain=1)
    remotes = [
        env.function(each) for each in (lambda: Settings.gain, lambda: weights[0], lambda: options.gain)
    ]
    for value in (1, 1, 2):
        Settings.gain = weights[0] = options.gain = value
        assert [remote() for remote in remotes] == [value] * 3


def test_a_new_type_rule_applies_to_a_variable(env, tmp_path):
    class AsName(ArgumentTransferStrategy):
        name = "as_name"

        def prepare_arg(self, path):
            return path.name

        def restore_arg(self, name):
            return name

    remote = env.function(lambda: str(tmp_path))
    assert remote() == str(tmp_path)
    registry.register_strategy(AsName())
    registry.register_type(type(tmp_path), "as_name")
    assert remote() == tmp_path.name


def test_calls_on_the_threads_of_one_process_share_no_variable(env):
    env.launch(in_process=True, max_workers=3)
    items = []

    @env.function
    def fill(value):
        items.append(value)
        sum(range(20_000))
        return [*items, items.clear()]

    with ThreadPoolExecutor(3) as threads:
        assert list(threads.map(fill, range(60))) == [[value, None] for value in range(60)]


@pytest.mark.needs("pythons")
@pytest.mark.parametrize("python", ["3.8", "3.15"])
def test_the_oldest_and_the_newest_pythons_keep_a_function(manager, python):
    env, sizes = manager.create(f"bare-{python}", {"python": python}), [1]
    root = env.function("math", "sqrt")

    @env.function
    def total(extra: int | None = 0):
        return math.fsum(sizes) + extra

    assert [total(), total(1), total(2), env.function(lambda: root(total(3)))()] == [1, 2, 3, 2]


def test_changes_inside_an_annotation_and_to_emptied_defaults_are_seen(env):
    limits = {"sizes": [1]}

    def largest(size: typing.Annotated[int, limits] = 0, *, extra=0):
        return largest.__annotations__["size"].__metadata__[0]["sizes"][0] + extra

    remote = env.function(largest)
    largest.__kwdefaults__.clear()
    assert [remote(extra=0) for _ in range(3)] == [1] * 3
    limits["sizes"][0] = 2
    assert [remote(extra=0) for _ in range(3)] == [2] * 3
    largest.__kwdefaults__["extra"] = 5
    assert remote() == 7
