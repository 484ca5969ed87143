"""The method of `Environment` that turns a function into a remote one."""

from __future__ import annotations

import functools
from collections.abc import Coroutine
from typing import TYPE_CHECKING, Any, Callable, Protocol, TypeVar, overload

from ..calls.options import PoolSource, Transfer

if TYPE_CHECKING:
    import os
    from typing import ParamSpec

    from ..features.functions.remote_function import RemoteFunction
    from ..features.residents.resident import Resident

    P = ParamSpec("P")

R = TypeVar("R")


class FunctionDecorator(Protocol):
    """What `env.function` returns when it is given only options."""

    @overload
    def __call__(self, function: Callable[P, Coroutine[Any, Any, R]], /) -> RemoteFunction[P, R]: ...

    @overload
    def __call__(self, function: Callable[P, R], /) -> RemoteFunction[P, R]: ...


class FunctionMethods:
    """The base of `Environment` that makes remote functions."""

    _launcher: PoolSource

    @overload
    def function(
        self,
        function: Callable[P, Coroutine[Any, Any, R]],
        /,
        *,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
        timeout: float | None = None,
    ) -> RemoteFunction[P, R]: ...

    @overload
    def function(
        self,
        function: Callable[P, R],
        /,
        *,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
        timeout: float | None = None,
    ) -> RemoteFunction[P, R]: ...

    @overload
    def function(
        self,
        function: str | os.PathLike[str] | Resident,
        /,
        name: str,
        *,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
        timeout: float | None = None,
    ) -> RemoteFunction[..., Any]: ...

    @overload
    def function(
        self,
        /,
        *,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
        timeout: float | None = None,
    ) -> FunctionDecorator: ...

    def function(
        self,
        function: Any = ...,
        /,
        name: str | None = None,
        *,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
        timeout: float | None = None,
    ) -> Any:
        """Make a function that runs in this environment when it is called. No worker starts yet.

        Use it as a decorator, with or without options, or call it on any function or class. A decorated
        function is sent with the code that it uses, so a worker never imports the module that defines it.

        Args:
            function: The function or the class. With `name`, it is the path of a .py file, the name of a
                module that the environment can import, or a resident.
            name: The name of a function in that file or module, or of a method of that resident.
            transfer: The name of a strategy for all values and the result, or a dict of names by position
                or keyword.
            result_transfer: The name of a strategy for the result, outputs and stream items.
            retries: How often a call runs again if its worker dies. `launch` sets the default.
            timeout: The seconds after which a call fails and its worker is killed. In a map, each item or
                tile has this long.

        Returns:
            A `RemoteFunction`, or a decorator that makes one if only options are given.
        """
        from ..features.functions.remote_function import RemoteFunction

        options: Any = {"transfer": transfer, "result_transfer": result_transfer, "retries": retries}
        if function is ...:
            return functools.partial(self.function, timeout=timeout, **options)
        return RemoteFunction(self, self._launcher, function, name, options, timeout)
