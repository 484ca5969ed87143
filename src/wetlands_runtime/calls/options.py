"""Turn what a caller wrote into jobs. Every way of calling an environment goes through here."""

from __future__ import annotations

import functools
import logging
import os
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from typing import Any, Callable, Optional, Protocol, TypeVar, Union

from wetlands_transfer import TransferError, registry
from wetlands_transfer.code import scopes
from wetlands_transfer.engine import Packer, Table, subscript
from wetlands_transfer.system import signals

from ..logs import worker_log
from ..pool.control import JobControl
from ..pool.job import Attachment, Job, Pack, Terms
from ..pool.options import is_count, is_duration
from ..pool.pool import Pool
from ..wire.protocol import Call
from .target import Target

Transfer = Optional[Union[str, Mapping[Union[int, str], str]]]
J = TypeVar("J", bound=Job)

# A feature's `with` block sets this, to attach something to every call that is made inside it.
attacher: ContextVar[Callable[[CallOptions], None] | None] = ContextVar("wetlands_attacher", default=None)


class PoolSource(Protocol):
    """The part of an environment that calls need. Its workers stop once nothing refers to it."""

    default_transfer: str | None

    def running(self) -> Pool[Any]:
        """The pool, launched if need be."""


@functools.lru_cache(maxsize=16)
def _positions(first: int, count: int) -> tuple[str, ...]:
    return tuple(f"args[{position}]" for position in range(first, first + count))


def arguments(
    args: Any, kwargs: Mapping[str, Any] | None, first: int = 0
) -> tuple[list[Any], tuple[str, ...], list[str]]:
    """The values, their places counted from the given position, and the keyword arguments' names."""
    values = [*args] if isinstance(args, (tuple, list)) else [args]
    paths = _positions(first, len(values))
    if kwargs is None:
        return values, paths, []
    if not isinstance(kwargs, Mapping) or not all(isinstance(key, str) for key in kwargs):
        if not kwargs:
            return values, paths, []
        raise TypeError(f"kwargs is a {type(kwargs).__name__}. It must be a dict with string keys.")
    return [*values, *kwargs.values()], (*paths, *(f"kwargs{subscript(key)}" for key in kwargs)), [*kwargs]


def check_choices(transfer: object, retries: object, timeout: object) -> None:
    if retries is not None and not is_count(retries, 0):
        raise ValueError(f"retries is {retries!r}. It must be a whole number, 0 or more.")
    if timeout is not None and not is_duration(timeout):
        raise ValueError(f"timeout is {timeout!r}. It must be a positive number of seconds, or None.")
    if transfer is not None and not isinstance(transfer, (str, Mapping)):
        raise TypeError(f"transfer is {transfer!r}. Give a strategy's name, or a dict of names by argument.")


class CallOptions:
    """A target and the choices that go with it, from which any number of jobs can be made.

    Args:
        retries: None stands for the environment's default.

    Attributes:
        attachments: What every job starts with, by class.
        table: The strategies of every job. By default, each takes the registry as it is then.
        other_keys: The positions and keywords that `transfer` may name besides a job's own.
    """

    table: Table | None = None
    other_keys: Sequence[int | str] = ()

    def __init__(
        self,
        source: PoolSource,
        target: Target,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = 0,
    ) -> None:
        check_choices(transfer, retries, target.timeout)
        if result_transfer is None and isinstance(transfer, str):
            result_transfer = transfer
        self.source, self.target, self.transfer = source, target, transfer
        self.attachments: dict[type, Attachment] = {}
        if target.attach is not None:
            target.attach(self)
        pool = self.pool = source.running()
        if target.timeout is not None and pool.options.in_process:
            raise ValueError("timeout cannot be used in_process, since a thread cannot be killed.")
        retries = pool.options.retries if retries is None else retries
        self.terms = Terms(source, retries, target.timeout and float(target.timeout))
        named = [] if transfer is None else [transfer] if isinstance(transfer, str) else [*transfer.values()]
        self._names = named if result_transfer is None else [*named, result_transfer]
        directory, scope = _working_directory(), target.scope
        if scope is None:
            scope = scopes.describe(target.module or target.value, directory, remote=pool.peer.remote)
        self.call = Call(
            target.name, target.module, target.function, [], directory, result_transfer,
            source.default_transfer, scope, target.like_local, worker_log.isEnabledFor(logging.DEBUG),
            signals.handled(),
        )  # fmt: skip
        for feature in pool.options.features:
            feature.attach(self)
        if (attach := attacher.get()) is not None:
            attach(self)

    def attach(self, attachment: Attachment) -> None:
        self.attachments[type(attachment)] = attachment

    def job(
        self, args: Any, kwargs: Mapping[str, Any] | None = None, *, copy: bool = True, kind: type[Job] = Job
    ) -> JobControl[Any]:
        """A job that has captured nothing yet. Without `copy`, the caller must wait until it has finished."""
        values, paths, keywords = arguments(args, kwargs)
        names: list[str | None] = [None] * len(values)
        if self.transfer:
            names = self.names_for([*range(len(values) - len(keywords)), *keywords])
        if self.target.goes_by_value:
            values, paths, names = [self.target.value, *values], ("the function", *paths), [None, *names]
        call = self.call._replace(keywords=keywords) if keywords else self.call
        return self.job_of(lambda packer: packer.pack(values, paths, names, copy=copy), kind, call)

    def job_of(
        self, pack_values: Pack, kind: type[J], call: Call | None = None, packer: Packer | None = None
    ) -> JobControl[J]:
        """A job with any blobs. It takes over the packer, if it is given one."""

        def pack(packer: Packer) -> Sequence[Any]:
            self.check_names(packer)
            return pack_values(packer)

        call = call or self.call
        call = call._replace(kind=kind.in_worker) if kind.in_worker else call
        packer = packer or self.new_packer(repeatable=self.terms.retries > 0)
        job = kind(self.pool, call, packer, pack, self.terms)
        if self.attachments:
            job.attachments.update(self.attachments)
            for attachment in self.attachments.values():
                attachment.on_new_job(job)
        return JobControl(job)

    def names_for(self, keys: Sequence[Any]) -> list[str | None]:
        """The strategy that the call names for each position or keyword."""
        transfer = self.transfer
        if transfer is None or isinstance(transfer, str):
            return [transfer] * len(keys)
        for key in transfer:
            if key not in keys and key not in self.other_keys:
                raise TransferError(
                    f"transfer= names the argument {key!r}, which this call lacks. Use one of {keys}: "
                    "a position for what is in args, a keyword for what is in kwargs."
                )
        return [transfer.get(key) for key in keys]

    def new_packer(self, *, repeatable: bool) -> Packer:
        held = [name for name in self._names if isinstance(name, str)] if self._names else ()
        peer, default = self.pool.peer, self.call.default_transfer
        return Packer(
            registry, peer, "argument", default, table=self.table, repeatable=repeatable, names=held
        )

    def check_names(self, packer: Packer) -> None:
        """A wrong name is an error even if no value would have come to it."""
        if self.call.default_transfer is not None:
            packer.table.entry(self.call.default_transfer)
        for name in self._names:
            packer.table.entry(name)
            packer.expect(name)


def _working_directory() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been deleted
        return None
