"""Run a routine in an environment so that it looks like a local call: same kind of result, same errors."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...calls.options import CallOptions, PoolSource, Transfer, attacher
from ...calls.target import target_by_value
from ...own_errors import OwnTypes
from ..context.variables import ContextVariables
from ..streams.stream import Stream
from .destination import dispatcher, kind_of
from .nested_jobs import NestedCalls


class Destination(NamedTuple):
    """The environment and the choices of one `env.dispatching()` block."""

    source: PoolSource
    transfer: Transfer
    result_transfer: str | None
    nested: bool

    @contextlib.contextmanager
    def block(self) -> Iterator[None]:
        """Inside the block, this takes each call to a routine."""
        tokens = dispatcher.set(self), attacher.set(self.attach)
        try:
            yield
        finally:
            dispatcher.reset(tokens[0])
            attacher.reset(tokens[1])

    def attach(self, options: CallOptions) -> None:
        if self.nested and options.source is self.source:
            launched = [each for each in options.pool.options.features if type(each) is ContextVariables]
            options.attach(NestedCalls([variable.name for each in launched for variable in each.variables]))

    def call(self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        kind = kind_of(routine)
        if kind == "coroutine":
            return self._await(routine, args, kwargs)
        if kind != "value":
            return Stream(self._options(routine, 0), args, kwargs, 0, OwnTypes)
        with OwnTypes():
            return self._options(routine, None).job(args, kwargs, copy=False).run()

    async def _await(self, routine: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        with OwnTypes():
            return await self._options(routine, None).job(args, kwargs).submit()

    def _options(self, routine: Any, retries: int | None) -> CallOptions:
        target = target_by_value(routine, like_local=True)
        options = CallOptions(self.source, target, self.transfer, self.result_transfer, retries)
        self.attach(options)  # a coroutine may first run outside the block
        return options
