"""Run a routine in an environment so that it looks like a local call: same kind of result, same errors."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any, NamedTuple

from ..pool.job import Job
from ..wire.own_errors import own_types
from .executor import name_of
from .options import Transfer, captured
from .stream import Stream, StreamJob

if TYPE_CHECKING:
    from ..environment import Environment


class Destination(NamedTuple):
    """What one `env.dispatching()` block asks for."""

    env: Environment
    transfer: Transfer
    result_transfer: str | None

    def call(self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        # A decorator below @routine may hide the kind of the function that it wraps.
        kinds = (routine.__wrapped__, inspect.unwrap(routine))
        if inspect.iscoroutinefunction(kinds[0]) or inspect.iscoroutinefunction(kinds[1]):
            return self._await(routine, args, kwargs)
        if inspect.isgeneratorfunction(kinds[0]) or inspect.isasyncgenfunction(kinds[0]):
            job = self._job("stream", routine, args, kwargs, kind=StreamJob)
            job.task.start()
            return _RoutineStream(job, 0, self.transfer if isinstance(self.transfer, str) else None)
        task = self._job("call", routine, args, kwargs, copy=False).task
        with own_types():
            return task._value()

    async def _await(self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        task = self._job("call", routine, args, kwargs).task.start()
        with own_types():
            return await task

    def _job(self, mode: str, routine: Any, args: Any, kwargs: Any, **options: Any) -> Any:
        retries = 0 if mode == "stream" else None  # None stands for the environment's default
        request = self.env._request(mode, "", name_of(routine), self.transfer, self.result_transfer, retries)
        job: Job = request.job(args, kwargs, function=routine, **options)
        return captured(job)


class _RoutineStream(Stream[Any]):
    def _take(self) -> Any:
        with own_types():
            return super()._take()

    def close(self) -> None:
        with own_types():
            super().close()

    async def aclose(self) -> None:
        with own_types():
            await super().aclose()
