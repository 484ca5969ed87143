"""`check_strategy`.

Leaks are measured in the subprocess alone, where nothing else is going on. It sends first, so a strategy
that leaks is stopped before it has left anything in the caller's process.
"""

from __future__ import annotations

import collections
import contextlib
import functools
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Iterator, ValuesView
from typing import Any

from ..encoding.registry_copy import describe
from ..routing.table import Entry, Table
from ..strategy import Hooks, completed
from ..strategy_registry import current_table, registry
from ..system.scratch import DIRECTORY_VARIABLE
from .side import CHILD, NAME, Frozen, Side, freeze

_ROUNDS = 4  # a cache fills in the first few, and a leak grows in each
_COLLECTIONS = (list, tuple, set, frozenset, range, collections.deque, ValuesView, Iterator)
_START = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    "from wetlands_transfer.testing.side import serve; serve(sys.stdin.buffer, sys.argv[1])"
)


def check_strategy(strategy: Any, values: Iterable[Any]) -> None:
    """Send each value to a new process and back, and raise AssertionError if the contract is broken.

    The strategy reaches that process as it would reach a worker. Each value must arrive exactly and
    privately, and nothing may be left behind. The manual's page "Custom strategies" lists the checks.
    `cleanup_global` is called only on the other process's copy of the strategy.

    Args:
        strategy: An instance. It need not be registered.
        values: A list, tuple or iterator of samples. Those that the strategy does not support are passed
            over, but one must be left. The first element of each array is changed for a moment.

    Raises:
        TypeError: If `values` is one sample, such as an array, and not a list of them.
    """
    # Iterating over one array, image, table or dict would check its rows or keys, and not the value.
    if not isinstance(values, _COLLECTIONS) or hasattr(values, "_fields") or hasattr(values, "__array__"):
        raise TypeError(
            f"values is one {type(values).__name__}, and check_strategy takes a list of samples. "
            "Put it in a list: check_strategy(strategy, [value])."
        )
    strategy = completed(strategy)
    samples = [(index, value, freeze(value, CHILD)) for index, value in enumerate(values)]
    here = Side(strategy, CHILD)
    name = getattr(strategy, "name", type(strategy).__name__)
    with _blaming(f"The strategy {name!r} fails the check"), _subprocess() as there:
        samples = [(index, value, frozen) for index, value, frozen in samples if here.expect(frozen, value)]
        if not samples:
            raise AssertionError("It supports none of the values, so there is nothing to check.")
        hooks = Hooks.of(strategy)
        _check_fallback(hooks.fallback_when_full, name)
        ways = [False] if hooks.prepare_once == strategy.prepare else [False, True]
        there.start(describe(Table({NAME: Entry.of(strategy)}, {}), CHILD))
        for outward, role in ((False, "sender"), (True, "receiver")):
            counts = []
            for _ in range(_ROUNDS):
                for index, value, frozen in samples:
                    with _blaming(f"values[{index}], sent {'to' if outward else 'from'} the other process"):
                        for once in ways:
                            _transfer(here, there, value, frozen, outward, once)
                counts.append(there.counts())
            for kind in counts[0]:
                history = [each[kind] for each in counts]
                if history == sorted(set(history)):
                    raise AssertionError(f"It leaks {kind}: after each round the {role} had {history}.")
        there.close()


def _check_fallback(fallback: Any, name: str) -> None:
    if fallback is not None and (fallback == name or fallback not in list(current_table(registry).entries)):
        raise AssertionError(f"fallback_when_full must name another registered strategy, not {fallback!r}.")


def _transfer(here: Side, there: Any, value: Any, frozen: Frozen, outward: bool, once: bool) -> None:
    here.expect(frozen, value)
    if not there.expect(frozen) and not outward:
        return  # it supports the original, but not a copy of it
    sender, receiver = (here, there) if outward else (there, here)
    try:
        by_reference = sender.check_hooks()
        payload = sender.send(once, by_reference)
        receiver.receive(payload)
        sender.restore()
        if not by_reference:
            receiver.write_to_own() if once else receiver.write(payload)
            sender.verify("A received value must be private, but a write to it reached the sender's")
            receiver.restore()
    finally:
        sender.restore()
        sender.clean_up()
    receiver.verify("A received value must stay valid after cleanup_transfer")
    receiver.forget()
    sender.forget()


@contextlib.contextmanager
def _blaming(context: str) -> Iterator[None]:
    try:
        yield
    except AssertionError as error:
        raise AssertionError(f"{context}: {error}") from error.__cause__


class _Remote:
    """A stand-in with the methods of the `Side` in a subprocess."""

    def __init__(self, process: subprocess.Popen[bytes]) -> None:
        self._process = process

    def __getattr__(self, method: str) -> Any:
        return functools.partial(self._call, method)

    def post(self, message: Any) -> None:
        assert self._process.stdin is not None
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()

    def _call(self, method: str, *arguments: Any) -> Any:
        assert self._process.stdout is not None
        try:
            self.post((method, arguments))
            result, problem, details = pickle.load(self._process.stdout)
        except (EOFError, OSError):
            raise AssertionError(f"The other process died, with exit code {self._process.wait()}.") from None
        if problem is not None:
            raise AssertionError(problem) from RuntimeError(f"In the other process:\n{details}")
        return result


@contextlib.contextmanager
def _subprocess() -> Iterator[Any]:
    with tempfile.TemporaryDirectory(prefix="check-strategy-") as folder:
        variables = {**os.environ, **dict.fromkeys(("TMPDIR", "TEMP", "TMP", DIRECTORY_VARIABLE), folder)}
        command = [sys.executable, "-c", _START, folder]
        process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=variables)
        try:
            remote = _Remote(process)
            remote.post(sys.path)
            yield remote
        finally:
            try:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.communicate(timeout=5)  # closing its input lets it exit and clean up
            finally:
                with process:
                    process.kill()
