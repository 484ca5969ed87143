"""A raised exception keeps its type, and all of it that can cross."""

import builtins
import dataclasses
import errno
import json
import sys
import threading

import numpy as np
import pytest

from wetlands_transfer import TransferError


@pytest.fixture
def raised(env):
    def raised(make):
        def fail():
            raise make(threading.Lock())

        return env.executor().submit(fail).exception()

    return raised


def with_attributes(error, **attributes):
    vars(error).update(attributes)
    return error


class SlottedError(Exception):
    __slots__ = ("plane", "reader")

    def __init__(self, plane, reader):
        super().__init__(f"plane {plane}")
        self.plane, self.reader = plane, reader


@dataclasses.dataclass(frozen=True)
class FrozenError(Exception):
    plane: int
    reader: object = dataclasses.field(repr=False)

    def __str__(self):
        return f"plane {self.plane}"


class OwnNewError(Exception):
    def __new__(cls, *, plane, reader):
        return super().__new__(cls)

    def __init__(self, *, plane, reader):
        super().__init__(f"plane {plane}")
        self.plane, self.reader = plane, reader


class NeedyError(Exception):
    def __str__(self):
        return f"locked: {self.reader.locked()}"


class Unloadable:
    def __reduce__(self):
        return int, ("not a number",)


def test_only_the_attribute_that_cannot_cross_is_lost_and_the_cause_names_it(raised):
    for cls in (SlottedError, FrozenError, OwnNewError):
        for error in (
            raised(lambda lock, cls=cls: cls(plane=3, reader=lock)),
            raised(lambda _, cls=cls: cls(plane=3, reader=Unloadable())),
        ):
            assert (type(error), str(error), error.plane) == (cls, "plane 3", 3)
            assert not hasattr(error, "reader")
            assert "could not cross: reader." in str(error.__cause__)


def test_built_in_fields_arguments_and_arrays_are_kept(raised):
    error = raised(lambda lock: with_attributes(OSError(errno.ENOENT, "gone", "a.tif"), lock=lock))
    assert (type(error), error.errno, error.filename) == (FileNotFoundError, errno.ENOENT, "a.tif")
    assert str(error) == "[Errno 2] gone: 'a.tif'"
    error = raised(lambda lock: with_attributes(ImportError("no", name="cellpose"), lock=lock))
    assert (error.name, str(error)) == ("cellpose", "no")
    error = raised(lambda lock: with_attributes(KeyError("plane", lock, 3), tile=np.arange(10_000)))
    assert (error.args[::2], "lock" in error.args[1], error.tile[-1]) == (("plane", 3), True, 9999)


def test_what_an_exceptions_own_pickle_leaves_out_arrives_too(raised):
    error = raised(lambda _: with_attributes(json.JSONDecodeError("bad", "{x", 1), file="a", __notes__=["n"]))
    assert (type(error), error.pos, error.file, error.__notes__) == (json.JSONDecodeError, 1, "a", ["n"])
    assert "could not cross" not in str(error.__cause__)


def test_a_message_that_needs_the_lost_attribute_is_kept(raised):
    error = raised(lambda lock: with_attributes(NeedyError(), reader=lock, plane=3))
    assert isinstance(error, NeedyError) and type(error).__name__ == "NeedyError"
    assert (str(error), error.plane) == ("locked: False", 3)


def test_exceptions_inside_an_exception_are_treated_alike(raised):
    def circular(lock):
        error = with_attributes(RuntimeError("outer"), first=SlottedError(1, lock))
        return with_attributes(error, itself=error)

    error = raised(circular)
    assert (type(error), type(error.first), error.first.plane) == (RuntimeError, SlottedError, 1)
    if sys.version_info >= (3, 11):
        group = raised(lambda lock: builtins.ExceptionGroup("tiles", [SlottedError(2, lock), KeyError(5)]))
        assert [type(each) for each in group.exceptions] == [SlottedError, KeyError]
        assert (group.message, group.exceptions[0].plane) == ("tiles", 2)


def test_exceptions_that_all_refer_to_each_other_arrive(raised):
    def retried(lock):
        attempts = [SlottedError(plane, lock) for plane in range(12)]
        return [with_attributes(each, attempts=attempts) for each in attempts][-1]

    error = raised(retried)
    assert (error.plane, [each.plane for each in error.attempts]) == (11, [*range(12)])


def test_an_exception_that_is_a_value_is_exact_or_refused(env):
    with pytest.raises(TransferError, match="lock"):
        env.executor().submit(lambda: SlottedError(1, threading.Lock())).result()
