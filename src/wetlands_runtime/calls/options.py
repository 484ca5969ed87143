"""Turn what a caller wrote into jobs. Every way of calling an environment goes through here."""

from __future__ import annotations

import functools
import logging
import os
from collections.abc import Mapping, Sequence
from typing import Any, Callable, Optional, Protocol, Union

from wetlands_transfer import TransferError, registry
from wetlands_transfer.engine import Packer, StagedValues, Table, subscript

from ..logs import worker_log
from ..pool.control import JobControl
from ..pool.job import Job, Pack
from ..pool.options import is_count
from ..pool.pool import Pool
from ..pool.residents import Resident, residents_in
from ..wire import context
from ..wire.protocol import Call
from ..worker.destination import dispatcher

ModulePath = Union[str, "os.PathLike[str]"]
Target = Union[str, "os.PathLike[str]", Resident]
Transfer = Optional[Union[str, Mapping[Union[int, str], str]]]


class PoolSource(Protocol):
    """The part of an environment that calls need. Its workers stop once nothing refers to it."""

    default_transfer: str | None

    def running(self) -> Pool[Any]:
        """The pool, launched if need be."""


def locate(module_path: ModulePath) -> str:
    """An absolute path for a file, or else the dotted name as it is."""
    if not isinstance(module_path, (str, os.PathLike)) or not module_path:
        raise TypeError(
            f'module_path is {module_path!r}. Give a path like "seg.py" or a name like "pkg.seg".'
        )
    text = os.fspath(module_path)
    return _locate_anywhere(text, text is module_path) or os.path.abspath(os.path.expanduser(text))


@functools.lru_cache(maxsize=256)
def _locate_anywhere(text: str, may_be_name: bool) -> str | None:
    """The answer, if it does not depend on the working directory."""
    if os.path.isabs(text):
        return os.path.normpath(text)
    is_name = may_be_name and not text.endswith(".py")
    return text if is_name and all(part.isidentifier() for part in text.split(".")) else None


@functools.lru_cache(maxsize=16)
def _positions(first: int, count: int) -> tuple[str, ...]:
    return tuple(f"args[{position}]" for position in range(first, first + count))


def target_of(module_path: Target) -> str | Resident:
    return module_path if type(module_path) is Resident else locate(module_path)  # type: ignore[arg-type]


def arguments(
    args: Any, kwargs: Mapping[str, Any] | None, first: int = 0
) -> tuple[list[Any], tuple[str, ...], list[str]]:
    """The values, their places if the first is at that position, and the keywords of the last."""
    values = [*args] if isinstance(args, (tuple, list)) else [args]
    paths = _positions(first, len(values))
    if kwargs is None:
        return values, paths, []
    if not isinstance(kwargs, Mapping) or not all(isinstance(key, str) for key in kwargs):
        if not kwargs:
            return values, paths, []
        raise TypeError(f"kwargs is a {type(kwargs).__name__}. It must be a dict with string keys.")
    return [*values, *kwargs.values()], (*paths, *(f"kwargs{subscript(key)}" for key in kwargs)), [*kwargs]


class CallOptions:
    """A target and the choices that go with it, from which any number of jobs can be made.

    Args:
        module: As from `target_of`. If it is empty, each job's first value is the function itself.
        retries: None stands for the environment's default.
        nested: Whether routines go from its worker to the pool. By default, as the caller's context says.
    """

    _table: Table | None = None
    _resident: Resident | None = None
    _constants: StagedValues | None = None
    _shared_keys: Sequence[int | str] = ()

    def __init__(
        self,
        source: PoolSource,
        mode: str,
        module: str | Resident,
        function: str,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = 0,
        nested: bool = False,
    ) -> None:
        if retries is not None and not is_count(retries, 0):
            raise ValueError(f"retries is {retries!r}. It must be a whole number, 0 or more.")
        if not isinstance(function, str):
            raise TypeError(f"function is {function!r}. Give its name, or pass it to env.executor().submit.")
        if transfer is not None and not isinstance(transfer, (str, Mapping)):
            raise TypeError(
                f"transfer is {transfer!r}. Give a strategy's name, or a dict of names by argument."
            )
        if result_transfer is None and isinstance(transfer, str):
            result_transfer = transfer
        resident = None
        if not isinstance(module, str):
            module.require_owner(source)
            module.require_open()
            self._resident, resident, module = module, module.recipe.id, module.recipe.module
        pool = self.pool = source.running()
        self.transfer = transfer
        self._source = source
        self._retries = pool.options.retries if retries is None else retries
        self._names = (
            [] if transfer is None else [transfer] if isinstance(transfer, str) else [*transfer.values()]
        )
        if result_transfer is not None:
            self._names.append(result_transfer)
        self._context = context.current(pool.options.context_vars) if pool.options.context_vars else []
        default, directory = source.default_transfer, _working_directory()
        block, variables = dispatcher.get(), None
        if nested or (block is not None and block.nests_in is source):
            variables = [variable.name for variable in pool.options.context_vars]
        self.call = Call(
            mode, module, function, [], directory, result_transfer, default, bool(self._context),
            0, False, resident, variables, worker_log.isEnabledFor(logging.DEBUG),
        )  # fmt: skip

    def job(
        self,
        args: Any,
        kwargs: Mapping[str, Any] | None = None,
        *,
        copy: bool = True,
        function: Callable[..., Any] | None = None,
        kind: type[Job] = Job,
    ) -> JobControl[Any]:
        """A job that has captured nothing yet. Without `copy`, the caller must wait until it is sent."""
        values, paths, keywords = arguments(args, kwargs)
        call = self.call._replace(keywords=keywords) if keywords else self.call
        names: list[str | None] = [None] * len(values)
        if self.transfer:
            names = self.names_for([*range(len(values) - len(keywords)), *keywords])
        if function is not None:
            values, paths, names = [function, *values], ("the function", *paths), [None, *names]

        return self.job_of(lambda packer: packer.pack(values, paths, names, copy=copy), kind, call)

    def job_of(self, pack_values: Pack, kind: type[Job], call: Call) -> JobControl[Any]:
        """A job with any blobs. The context variables go as they were when these options were made."""

        def pack(packer: Packer) -> Sequence[Any]:
            self._check_names(packer)
            blobs = pack_values(packer)
            if self._constants is not None:
                blobs = [*blobs, *self._constants.parcel]
                packer.records += [
                    record._replace(seconds=0.0, reason=f"staged once for all items: {record.reason}")
                    for record in self._constants.packer.records
                ]
            return [*blobs, context.pack(self._context, packer)] if self._context else blobs

        return JobControl(self.pool, kind(call, self._packer(), pack, self._retries, self._source))

    def names_for(self, keys: list[Any]) -> list[str | None]:
        """The strategy that the call names for each position or keyword."""
        transfer = self.transfer
        if transfer is None or isinstance(transfer, str):
            return [transfer] * len(keys)
        for key in transfer:
            if key not in keys and key not in self._shared_keys:
                raise TransferError(
                    f"transfer= names the argument {key!r}, which this call lacks. Use one of {keys}: "
                    "a position for what is in args, a keyword for what is in kwargs."
                )
        return [transfer.get(key) for key in keys]

    def share(self, args: Any, kwargs: Mapping[str, Any] | None, *, star: bool = False) -> Packer:
        """Get ready for many jobs of one item each, which is followed by these arguments.

        They are staged now, all jobs use the registry as it is now, and what every job would raise is raised.
        The caller releases the returned packer after making its last job.
        """
        values, paths, keywords = arguments(args, kwargs, 1)
        self._shared_keys = [*range(1, len(values) - len(keywords) + 1), *keywords]
        self.call = self.call._replace(keywords=keywords, star=star)
        return self._share(values, paths, self.names_for([0, *self._shared_keys])[1:])

    def share_function(self, function: Callable[..., Any], count: int) -> Packer:
        """The same for a callable, whose items are tuples of `count` arguments."""
        self._shared_keys, self.call = [*range(count)], self.call._replace(star=True)
        return self._share([function], ["the function"], [None])

    def _share(self, values: list[Any], paths: Sequence[str], names: list[str | None]) -> Packer:
        holder = self._packer()
        try:
            self._check_names(holder)
            self._table = holder.table
            if values:
                staged = self._constants = StagedValues(self._new_packer(True), values, paths, names)
                try:
                    staged.lend_to(holder)
                finally:
                    staged.close()
                for resident in residents_in([staged]):
                    resident.require_owner(self._source)
                self.call = self.call._replace(constants=len(staged.parcel))
        except BaseException:
            holder.release()
            raise
        return holder

    def _packer(self) -> Packer:
        """It holds what the job needs from now on, since the job may be captured much later."""
        packer = self._new_packer(self._retries > 0, self._names)
        if self._resident is not None:
            self._resident.lend_to(packer)
        if self._constants is not None:
            self._constants.lend_to(packer)
        return packer

    def _new_packer(self, repeatable: bool, names: Sequence[object] = ()) -> Packer:
        held = [name for name in names if isinstance(name, str)] if names else ()
        peer, default, table = self.pool.peer, self.call.default_transfer, self._table
        return Packer(registry, peer, "argument", default, table=table, repeatable=repeatable, names=held)

    def _check_names(self, packer: Packer) -> None:
        """A wrong name is an error even if no value would have come to it."""
        if self.call.default_transfer is not None:
            packer.table.entry(self.call.default_transfer)
        for name in self._names:
            packer.table.entry(name)
            packer.expect(name)


def name_of(function: Any) -> str:
    """How logs and errors name a callable."""
    return str(getattr(function, "__qualname__", None) or type(function).__qualname__)


def _working_directory() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been deleted
        return None
