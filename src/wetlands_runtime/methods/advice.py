"""Point to `env.function` when a method that takes names is given the function itself."""

from __future__ import annotations

import functools
from typing import Any, Callable, TypeVar, cast

from ..calls.target import NO_FUNCTION, target_of

F = TypeVar("F", bound=Callable[..., Any])


def takes_names(method: F) -> F:
    """Without this, `env.map(f, items)` would only get Python's complaint of a missing argument."""

    @functools.wraps(method)
    def wrapper(self: Any, /, *args: Any, **kwargs: Any) -> Any:
        if args and callable(args[0]):
            target_of(args[0], NO_FUNCTION)  # which raises the advice
        return method(self, *args, **kwargs)

    return cast(F, wrapper)
