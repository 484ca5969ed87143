"""The main job: values go to other Pythons and other NumPys, and come back."""

import collections
import datetime
import decimal
import fractions
import pathlib
import re
import types
import uuid

import numpy as np
import pytest

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError

from support import LARGE, NEW_PYTHON, TARGETS, assert_same, routes, stacks

pytestmark = pytest.mark.portable

ARRAYS = [
    np.arange(LARGE, dtype=np.uint16).reshape(16, 256, -1),
    np.arange(24, dtype=">f4").reshape(2, 3, 4).T,
    np.array(3 + 4j),
    np.zeros((0, 3), bool),
    np.array(["é", "long enough"]),
    np.array(["2020-01-02", "NaT"], "M8[D]"),
]
SCALARS = [
    np.float32(1.5),
    np.float64(2),
    np.uint64(2**64 - 1),
    np.True_,
    np.str_("a"),
    np.timedelta64(3, "ms"),
]
DTYPES = [np.dtype(">u2"), np.dtype("M8[ns]"), np.dtype([("x", "f4", (2,)), ("y", "S3")], align=True)]


@pytest.fixture(params=[("old_env", "3.9 1.24"), ("new_env", f"{NEW_PYTHON} 2.")], ids=["old", "new"])
def other(request):
    env = request.getfixturevalue(request.param[0])
    versions = env.execute(TARGETS, "evaluate", "'%d.%d ' % sys.version_info[:2] + np.__version__")
    assert versions.startswith(request.param[1])
    return env


@pytest.mark.parametrize("strategy", ["pickle", "file", "shared_memory"])
def test_arrays_scalars_and_dtypes_cross_both_ways(other, strategy):
    for array in ARRAYS:
        seen = other.execute(TARGETS, "describe", array, transfer={0: strategy})
        assert seen == ("ndarray", array.dtype.str, array.shape, True, array.tobytes().hex())
        task = other.submit(TARGETS, "identity", array, transfer=strategy).wait_for()
        assert_same(task.result, array)
        assert routes(task) == {"args[0]": strategy, "result": strategy}
    for value in [*SCALARS, *DTYPES]:
        back = other.execute(TARGETS, "identity", value, transfer=strategy)
        assert type(back) is type(value)
        assert back == value
    source = "[np.arange(5, dtype='>i2'), np.int8(-3), np.dtype('U2'), np.bool_]"
    array, scalar, dtype, kind = other.execute(TARGETS, "evaluate", source, transfer=strategy)
    assert_same(array, np.arange(5, dtype=">i2"))
    assert (type(scalar), scalar, dtype, kind) == (np.int8, -3, np.dtype("U2"), np.bool_)


@pytest.mark.parametrize("strategy", [None, "pickle", "file", "shared_memory"])
def test_plain_values_reach_an_environment_with_no_packages(bare_env, strategy):
    value = {"a": [1, 2.5, None, True], "b": ("é", b"\0" * LARGE, {3j}), "c": bytearray(b"x"), "d": 10**40}
    assert bare_env.execute(TARGETS, "identity", value, transfer=strategy) == value
    installed = "list(__import__('importlib.metadata').metadata.distributions())"
    assert bare_env.execute(TARGETS, "evaluate", f"len({installed})") == 0


def test_standard_types_cross_between_pythons(other):
    values = [
        *(pathlib.Path("a/b.tif"), pathlib.PureWindowsPath("C:/a"), pathlib.Path, re.compile("a"), re.error),
        *(datetime.datetime.now(datetime.timezone.utc), decimal.Decimal("1.5"), fractions.Fraction(1, 3)),
        *(uuid.UUID(int=7), collections.Counter("aab"), types.SimpleNamespace(a=1), range(3), slice(1, 2)),
    ]
    back = other.execute(TARGETS, "identity", (values,))
    assert [(type(value), value) for value in back] == [(type(value), value) for value in values]


def test_python_313_keeps_its_own_names_for_standard_classes(new_env):
    parents = "__import__('pathlib').PurePosixPath('a/b').parents"
    ours = "__import__('wetlands_transfer').registry.get_strategy_by_name('pickle')"
    source = f"list(map(str, {ours}.finalize({ours}.prepare({parents}).payload)))"
    assert new_env.execute(TARGETS, "evaluate", source) == ["a", "."]


@pytest.mark.parametrize("size", [3, LARGE])
def test_an_array_for_an_environment_without_numpy_names_what_is_missing(bare_env, size):
    with pytest.raises(TransferError, match=r"args\[0\].*numpy.*environment 'bare' lacks"):
        bare_env.execute(TARGETS, "identity", np.zeros(size))
    assert bare_env.execute(TARGETS, "identity", 1) == 1


def test_a_worker_imports_numpy_only_when_it_meets_an_array(old_env):
    assert not old_env.execute(TARGETS, "evaluate", ("'numpy' in sys.modules", [b"x" * LARGE, {"a": 1}]))
    assert old_env.execute(TARGETS, "evaluate", ("'numpy' in sys.modules", np.zeros(2)))


def test_a_worker_cannot_import_the_hosts_other_packages(bare_env):
    with pytest.raises(ExecutionException, match="environment 'bare' has no module 'psutil'"):
        bare_env.execute("psutil", "pids")


def test_the_handshake_tells_what_the_worker_has(old_env, bare_env):
    for env in (old_env, bare_env):
        env.launch()
    old, bare = (env._launcher.pool.slots[0].hello for env in (old_env, bare_env))
    assert (old.python[:2], old.numpy[:4], old.lacks) == ([3, 9], "1.24", [])
    assert (bare.numpy, set(bare.lacks)) == (None, {"numpy", "zarr", "tifffile", "imageio", "PIL"})


@stacks.needs_stacks
def test_the_oldest_numpy_that_a_worker_may_have(manager):
    oldest = stacks.oldest(manager)
    for strategy in ("pickle", "file", "shared_memory"):
        arrays, others = oldest.execute(TARGETS, "identity", ((ARRAYS, SCALARS + DTYPES),), transfer=strategy)
        for got, sent in zip(arrays, ARRAYS, strict=True):
            assert_same(got, sent)
        assert others == SCALARS + DTYPES
