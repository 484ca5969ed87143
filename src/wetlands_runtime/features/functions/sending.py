"""Get a remote function's callable to its workers."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.code import host_modules
from wetlands_transfer.encoding.kept_functions import KeptPickle
from wetlands_transfer.engine import ATOMS, StandIn, current_table
from wetlands_transfer.system.imports import imported

from ...calls.options import CallOptions, PoolSource
from ...calls.target import Target
from ...pool.job import Attachment, Job


class _PickledFunction(Attachment):
    """A function's kept pickle, which goes beside a call's arguments and not among them."""

    in_worker = f"{__package__}.worker:use_kept"

    def __init__(self, pickle: bytes) -> None:
        self._blobs = [pickle]

    def join(self, options: CallOptions) -> None:
        options.attach(self)

    def pack(self, job: Job) -> Sequence[Any]:
        return self._blobs


class CallableSender:
    """The state that makes sending one callable quick, and keeps its module out of the workers.

    Args:
        target: Its `value` is the callable.
        host_types: A module that holds an instance of one of these is never imported by a worker.
    """

    def __init__(self, target: Target, host_types: tuple[type, ...]) -> None:
        self._target, self._host_types = target, host_types
        self._pickle = KeptPickle(target.value)
        self._last: tuple[bytes | None, Target] = None, target
        self._namespace = host_modules.namespace_that_defines(target.value)
        self._marked_at = (0, 0)
        if self._namespace is not None:
            host_modules.mark(self._namespace)

    def mark_modules(self) -> None:
        """Call this before each sending. The module was still running when it decorated the function."""
        if self._namespace is not None and self._marked_at != (len(self._namespace), len(sys.modules)):
            host_modules.mark_imported(self._namespace, self._host_types)
            self._marked_at = (len(self._namespace), len(sys.modules))

    def for_one_call(self, source: PoolSource, arguments: Iterable[Any]) -> Target:
        """The target with the kept pickle, if that will do for a call with these arguments."""
        self.mark_modules()
        if not all(map(_is_apart, arguments)):
            return self._target
        pickle = self._pickle.current(source.running().peer, current_table(registry), source.default_transfer)
        if pickle is None:
            return self._target
        if (last := self._last)[0] is not pickle:
            last = self._last = pickle, self._target._replace(attach=_PickledFunction(pickle).join)
        return last[1]


def _is_apart(value: Any) -> bool:
    """Whether a value cannot hold a variable of the function's, which would have to arrive only once."""
    kind = type(value)
    if kind in ATOMS or issubclass(kind, StandIn):
        return True
    numpy = imported("numpy")
    is_numpys = numpy is not None and (kind is numpy.ndarray or issubclass(kind, numpy.generic))
    return is_numpys and not value.dtype.hasobject
