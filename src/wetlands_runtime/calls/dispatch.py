"""Run a routine in an environment so that it looks like a local call: same kind of result, same errors."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..pool.control import JobControl
from ..wire.own_errors import OwnTypes
from ..worker.destination import kind_of
from .options import CallOptions, PoolSource, Transfer, name_of
from .stream import Stream, StreamJob


class Destination(NamedTuple):
    """The environment and the choices of one `env.dispatching()` block."""

    source: PoolSource
    transfer: Transfer
    result_transfer: str | None
    nested: bool

    @property
    def nests_in(self) -> object:
        return self.source if self.nested else None

    def call(self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        kind = kind_of(routine)
        if kind == "coroutine":
            return self._await(routine, args, kwargs)
        if kind != "value":
            return Stream(
                self._job("stream", routine, args, kwargs, kind=StreamJob), 0, self.transfer, OwnTypes
            )
        with OwnTypes():
            return self._job("call", routine, args, kwargs, copy=False).run()

    async def _await(self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        with OwnTypes():
            return await self._job("call", routine, args, kwargs).submit()

    def _job(self, mode: str, routine: Any, args: Any, kwargs: Any, **choices: Any) -> JobControl[Any]:
        retries = 0 if mode == "stream" else None
        options = CallOptions(
            self.source, mode, "", name_of(routine), self.transfer, self.result_transfer, retries, self.nested
        )
        return options.job(args, kwargs, function=routine, **choices)
