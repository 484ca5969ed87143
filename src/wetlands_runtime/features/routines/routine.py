"""Functions that run where their caller's context says.

- The place is chosen when a routine is called, not when its coroutine or generator first runs.
- A worker runs each call in a new context, so a routine that is called there is local unless the call
  is nested: see `worker`.
- Workers import this module, so it must load nothing of the host's side.
"""

from __future__ import annotations

import functools
import inspect
import types
from typing import Any, Callable, TypeVar, cast

from wetlands_transfer.engine import FunctionWrapper

from .destination import dispatcher, for_all_threads

F = TypeVar("F", bound=Callable[..., Any])


def routine(function: F) -> F:
    """Mark `function` so that, inside `with env.dispatching():`, a call to it runs in that environment.

    Anywhere else, it runs locally. It may be a coroutine function, a generator or an async generator.
    """
    if not inspect.isfunction(function):
        raise TypeError(
            f"@routine marks a function, not {function!r}. Put it directly above the def, below any "
            "@staticmethod or @classmethod."
        )
    return cast(F, _Routine(function))


class _Routine(FunctionWrapper):
    """A function's stand-in. It is an object because no generator function can choose at the call."""

    def __init__(self, function: Any) -> None:
        functools.update_wrapper(self, function)
        # With these, inspect and asyncio take it for the kind of function that it wraps.
        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            setattr(self, name, getattr(function, name))

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        destination = dispatcher.get() or next(iter(for_all_threads), None)
        if destination is None:
            return self.__wrapped__(*args, **kwargs)
        return destination.call(self, args, kwargs)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        return self if instance is None else types.MethodType(self, instance)

    def __reduce__(self) -> str:
        return str(self.__wrapped__.__qualname__)  # for plain pickle and copy, as a function does

    def __repr__(self) -> str:
        return f"<routine {self.__wrapped__.__qualname__}>"
