"""What a call runs, from the ways in which a caller may name it."""

from __future__ import annotations

import functools
import os
from typing import Any, Callable, NamedTuple, Union

ModulePath = Union[str, "os.PathLike[str]"]
NO_FUNCTION: Any = None  # a default, so that a caller who gives the function itself gets our advice


class Target(NamedTuple):
    """A function, and what goes with it into every call.

    Attributes:
        name: How logs and errors name it.
        module: An absolute path or a dotted name. It is empty if `value` is the function.
        like_local: Whether it gets no task handle, and its errors can be raised as their own types.
        timeout: For how many seconds each call may run.
        attach: Is called with the `CallOptions`, for a function that a feature finds in the worker.
        scope: The user's code that it may import, if that does not follow from the module or the value.
    """

    name: str
    module: str = ""
    function: str = ""
    value: Any = None
    like_local: bool = False
    timeout: float | None = None
    attach: Callable[[Any], None] | None = None
    scope: str | None = None

    @property
    def goes_by_value(self) -> bool:
        return not self.module and self.attach is None


def target_of(module_path: Any, function: Any, timeout: float | None = None) -> Target:
    """The target for a module and a function. The module may also be a `Target`, or have `target_for`."""
    if timeout is not None:
        return target_of(module_path, function)._replace(timeout=timeout)
    if type(module_path) is Target:
        return module_path
    if callable(module_path) or callable(function) or module_path == "__main__":
        raise TypeError(
            "This method takes the path of a file or the name of a module, and then a function's name. To "
            "call a function that you have here, such as one from a notebook, use env.function(f)(...)."
        )
    if not isinstance(function, str):
        raise TypeError(f"function is {function!r}. Give its name, or the function itself to env.function.")
    if type(module_path) is not str and hasattr(type(module_path), "target_for"):
        return module_path.target_for(function)  # type: ignore[no-any-return]
    return named(locate(module_path), function)


@functools.lru_cache(maxsize=256)
def named(module: str, function: str) -> Target:
    return Target(f"{os.path.basename(module)}:{function}", module, function)


def target_by_value(function: Any, *, like_local: bool) -> Target:
    name = str(getattr(function, "__qualname__", None) or type(function).__qualname__)
    return Target(name, "", name, function, like_local)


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
    """What `locate` returns, if that does not depend on the working directory."""
    if os.path.isabs(text):
        return os.path.normpath(text)
    is_name = may_be_name and not text.endswith(".py")
    return text if is_name and all(part.isidentifier() for part in text.split(".")) else None
