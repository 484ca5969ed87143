"""One end of a checked transfer, and the subprocess that holds the other. Each method fails by assertion."""

from __future__ import annotations

import contextlib
import importlib.util
import io
import os
import pickle
import sys
import traceback
from collections.abc import Iterator
from typing import Any, BinaryIO

from ..arrays import is_raw_array
from ..code.locations import modules_behind
from ..encoding.registry_copy import RegistryCopy
from ..memory.shared import block_of
from ..peer import THIS_PYTHON, Peer
from ..pickling.pickler import dumps
from ..pickling.unpickler import loads
from ..strategy import Hooks, TransferHandle, TransferStrategy
from ..strategy_registry import ArgumentTransferRegistry, skip_plugins
from ..values import places
from .compare import difference, rest_of
from .leaks import Watch

NAME = "checked"
CHILD = Peer("the checking process", THIS_PYTHON)
PARENT = Peer("the caller", THIS_PYTHON, is_host=True)

Frozen = tuple[bytes, list[bytes]]


def freeze(value: Any, peer: Peer) -> Frozen:
    """Capture a value without the strategy, along with the modules that define its classes."""
    if isinstance(value, io.IOBase) and not isinstance(value, io.BytesIO):
        value = io.BytesIO(rest_of(value))
    body, buffers = dumps((modules_behind((each for each, _ in places.walk(value, "")), peer), value), peer)
    return body, [bytes(buffer) for buffer in buffers]


def thaw(frozen: Frozen) -> Any:
    return loads(*frozen)[1]


def _require(problem: str | None, rule: str) -> None:
    if problem is not None:
        raise AssertionError(f"{rule}: {problem}.")


@contextlib.contextmanager
def _hook(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise AssertionError(f"{name} raised {type(error).__name__}: {error}") from error


def _arrays(value: Any) -> list[Any]:
    """The arrays inside a value, apart from those that are shared on request."""
    found = (each for each, _ in places.walk(value, ""))
    return [each for each in found if is_raw_array(each) and each.nbytes and block_of(each) is None]


def _scribble(array: Any) -> None:
    """Invert the bits of the first element. Doing it twice restores it."""
    import numpy as np

    first = array[(*(slice(1),) * array.ndim, ...)].view(np.dtype(("V", array.itemsize)))
    first[...] = np.void(bytes(byte ^ 0xFF for byte in first.tobytes()))


class Side:
    """One end of a checked transfer, which sends or receives one value at a time."""

    def __init__(self, strategy: TransferStrategy, peer: Peer, watch: Watch | None = None) -> None:
        self._strategy = strategy
        self._hooks = Hooks.of(strategy)
        self._peer = peer
        self._watch = watch
        self._expected: Any = None
        self._value: Any = None
        self._handle: TransferHandle | None = None
        self._scribbled: list[Any] = []
        self._files_of_transfer: set[str] = set()  # only if its cleanup is said not to show

    def expect(self, frozen: Frozen, value: Any = None) -> bool:
        """Start on a value, or on a copy of it. Say whether the strategy would be asked to send that."""
        self._expected, self._value = thaw(frozen), thaw(frozen) if value is None else value
        with _hook("supports"):
            return bool(self._strategy.supports(self._value))

    def check_hooks(self) -> bool:
        """Check what the optional hooks say of the value, and return whether it goes by reference."""
        hooks, value = self._hooks, self._value
        with _hook("receiver_needs"):
            needs = hooks.receiver_needs(value) if hooks.receiver_needs else ()
            if isinstance(needs, str) or not all(isinstance(n, str) and n.isidentifier() for n in needs):
                raise TypeError(f"it must give a tuple of top-level package names, not {needs!r}")
            for package in needs:
                if package not in sys.modules and importlib.util.find_spec(package) is None:
                    raise ImportError(f"it names {package!r}, which cannot be imported here")
        if hooks.detach_result is not None:
            with _hook("detach_result"):
                detached = hooks.detach_result(value)
            self._compare(detached, "detach_result must give an equal value")
        if hooks.stays_inline:
            with _hook("With stays_inline, pickling the value"):
                self._compare(thaw(freeze(value, self._peer)), "With stays_inline, a pickle must be exact")
        with _hook("goes_by_reference"):
            return bool(hooks.goes_by_reference and hooks.goes_by_reference(value))

    def send(self, once: bool, by_reference: bool) -> Frozen:
        position = self._value.tell() if isinstance(self._value, io.IOBase) else None
        files = self._watch.files() if self._watch and self._hooks.cleanup_can_wait else None
        with _hook("prepare_once" if once else "prepare"):
            handle = (self._hooks.prepare_once if once else self._strategy.prepare)(self._value)
        if not isinstance(handle, TransferHandle):
            raise AssertionError(f"prepare must return a TransferHandle, not a {type(handle).__name__}.")
        self._handle = handle
        if self._watch is not None:
            self._watch.look_at(handle)
            with _hook("cleanup_can_wait"):
                can_wait = self._hooks.cleanup_can_wait and self._hooks.cleanup_can_wait(handle)
            self._files_of_transfer = set(self._watch.files()) - set(files or ()) if can_wait else set()
        if position is not None:
            self._value.seek(position)
        self._compare(self._value, "prepare must not change the sender's value")
        with _hook("Pickling the payload"):
            payload = freeze(handle.payload, self._peer)
        # From here on the sender may write to its own value, and the receiver must not see that.
        if not by_reference:
            self.write_to_own()
        return payload

    def receive(self, payload: Frozen) -> None:
        with _hook("finalize"):
            self._value = self._strategy.finalize(thaw(payload))
        self._compare(self._value, "What arrives must equal what was prepared")

    def write(self, payload: Frozen) -> None:
        """Receive the value once more, as a later call does with `env.prepare`, and write to that."""
        with _hook("A second finalize of the same payload"):
            second = self._strategy.finalize(thaw(payload))
        self._compare(second, "A payload must be good for more than one finalize")
        if is_raw_array(second) and block_of(second) is None and not second.flags.writeable:
            raise AssertionError("A received array must be writable. Copy what np.frombuffer gives.")
        for array in _arrays(second):
            if array.flags.writeable:
                _scribble(array)
        self._compare(self._value, "A received value must be private, but a write to another one reached it")

    def write_to_own(self) -> None:
        """Write to the arrays of the value that this side has. `restore` undoes it."""
        self._scribbled = [array for array in _arrays(self._value) if array.flags.writeable]
        for array in self._scribbled:
            _scribble(array)

    def restore(self) -> None:
        while self._scribbled:
            _scribble(self._scribbled.pop())

    def verify(self, rule: str) -> None:
        self._compare(self._value, rule)

    def clean_up(self) -> None:
        handle, self._handle = self._handle, None
        if handle is not None:
            with _hook("cleanup_transfer"):
                self._strategy.cleanup_transfer(handle)
            gone = [path for path in self._files_of_transfer if not os.path.exists(path)]
            _require(
                ", ".join(gone) or None, "cleanup_can_wait must be false if cleanup_transfer removes files"
            )
            with _hook("cleanup_transfer must be idempotent, but a second call"):
                self._strategy.cleanup_transfer(handle)

    def forget(self) -> None:
        self._expected = self._value = None

    def counts(self) -> dict[str, int]:
        return self._watch.counts() if self._watch else {}

    def close(self) -> None:
        with _hook("cleanup_global"):
            self._strategy.cleanup_global()
        left = self._watch.files() if self._watch else []
        _require(", ".join(left[:5]) or None, "It leaks files, which are still there after cleanup_global")

    def _compare(self, value: Any, rule: str) -> None:
        _require(difference(self._expected, value), rule)


def serve(requests: BinaryIO, temporary: str) -> None:
    """Be the other side, until the requests end."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that a print in the strategy cannot pass for a reply
    sys.stdin = io.StringIO()
    side = None
    reply: tuple[Any, str | None, str | None]
    while True:
        try:
            method, arguments = pickle.load(requests)
        except EOFError:
            return
        try:
            if side is None:
                registry = ArgumentTransferRegistry()
                skip_plugins(registry)
                RegistryCopy(registry, CHILD.label).update(*arguments)
                watch = Watch(temporary)
                side, result = Side(registry.get_strategy_by_name(NAME), PARENT, watch), None
            else:
                result = getattr(side, method)(*arguments)
            reply = (result, None, None)
        except Exception as error:
            reply = (None, str(error), traceback.format_exc())
        pickle.dump(reply, replies)
        replies.flush()
