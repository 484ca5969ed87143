"""Turn what a caller wrote into a job. Every way of calling an environment goes through here."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any, Callable, Optional, TypeVar, Union

from wetlands_transfer import TransferError, registry
from wetlands_transfer.engine import Packer, subscript

from ..pool.job import Job
from ..pool.options import is_count
from ..pool.pool import Pool
from ..wire import context
from ..wire.protocol import Call

ModulePath = Union[str, "os.PathLike[str]"]
Transfer = Optional[Union[str, Mapping[Union[int, str], str]]]
J = TypeVar("J", bound=Job)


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
def _positions(count: int) -> tuple[str, ...]:
    return tuple(f"args[{position}]" for position in range(count))


class CallOptions:
    """A target and its transfer choices, from which any number of jobs can be made.

    Args:
        module: As from `locate`. If it is empty, each job's first value is the function itself.
    """

    def __init__(
        self,
        pool: Pool,
        mode: str,
        module: str,
        function: str,
        transfer: Transfer,
        result_transfer: str | None,
        default_transfer: str | None,
        retries: int | None = None,
    ) -> None:
        if retries is not None and not is_count(retries, 0):
            raise ValueError(f"retries is {retries!r}. It must be a whole number, 0 or more.")
        self.retries = pool.options.retries if retries is None else retries
        if not isinstance(function, str):
            raise TypeError(f"function is {function!r}. Give its name, or pass it to env.executor().submit.")
        if transfer is not None and not isinstance(transfer, (str, Mapping)):
            raise TypeError(
                f"transfer is {transfer!r}. Give a strategy's name, or a dict of names by argument."
            )
        if result_transfer is None and isinstance(transfer, str):
            result_transfer = transfer
        self.pool = pool
        self.transfer = transfer
        self._names_any = not (transfer is result_transfer is default_transfer is None)
        self.context = context.current(pool.options.context_vars) if pool.options.context_vars else []
        directory = _working_directory()
        self.call = Call(
            mode, module, function, [], directory, result_transfer, default_transfer, bool(self.context)
        )

    def job(
        self,
        args: Any,
        kwargs: Mapping[str, Any] | None = None,
        *,
        copy: bool = True,
        function: Callable[..., Any] | None = None,
        kind: Callable[..., J] = Job,  # type: ignore[assignment]
    ) -> J:
        """A job that has captured nothing yet. Without `copy`, the caller must wait until it is sent."""
        values = [*args] if isinstance(args, (tuple, list)) else [args]
        count, call = len(values), self.call
        paths = _positions(count)
        if kwargs:
            if not isinstance(kwargs, Mapping) or not all(isinstance(key, str) for key in kwargs):
                raise TypeError(f"kwargs is a {type(kwargs).__name__}. It must be a dict with string keys.")
            call = call._replace(keywords=list(kwargs))
            values += kwargs.values()
            paths += tuple(f"kwargs{subscript(key)}" for key in kwargs)
        names = self.names_for([*range(count), *call.keywords]) if self.transfer else [None] * len(values)
        if function is not None:
            values, paths, names = [function, *values], ("the function", *paths), [None, *names]

        def pack(packer: Packer) -> Sequence[Any]:
            if self._names_any:
                self.check_names(packer)
            return packer.pack(values, paths, names, copy=copy)

        return kind(self.pool, call, self.with_context(pack) if self.context else pack, self.retries)

    def with_context(self, pack: Callable[[Packer], Sequence[Any]]) -> Callable[[Packer], Sequence[Any]]:
        """Make `pack` add the context variables, as they were when the request was made."""
        if not self.context:
            return pack
        return lambda packer: [*pack(packer), context.pack(self.context, packer)]

    def names_for(self, keys: list[Any]) -> list[str | None]:
        """The strategy that the call names for each position or keyword."""
        transfer = self.transfer
        if transfer is None or isinstance(transfer, str):
            return [transfer] * len(keys)
        for key in transfer:
            if key not in keys:
                raise TransferError(
                    f"transfer= names the argument {key!r}, which this call lacks. Use one of {keys}: "
                    "a position for what is in args, a keyword for what is in kwargs."
                )
        return [transfer.get(key) for key in keys]

    def check(self) -> None:
        """Raise now what every job of one positional argument would raise."""
        self.names_for([0])
        packer = Packer(registry, self.pool.peer, "argument")
        try:
            self.check_names(packer)
        finally:
            packer.release()

    def check_names(self, packer: Packer) -> None:
        """A wrong name is an error even if no value would have come to it."""
        call, transfer = self.call, self.transfer
        if call.default_transfer is not None:
            packer.table.entry(call.default_transfer)
        if transfer is not None:
            for name in [transfer] if isinstance(transfer, str) else transfer.values():
                packer.expect(name)
        if call.result_transfer is not None:
            packer.expect(call.result_transfer)


def captured(job: J) -> J:
    """Capture the job's arguments now. If that fails, release those that were captured, and raise."""
    try:
        job.capture()
    except BaseException:
        job.task.cancel()
        raise
    return job


def _working_directory() -> str | None:
    try:
        return os.getcwd()
    except OSError:  # it has been deleted
        return None
