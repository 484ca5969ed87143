"""Find what a call names, and call it."""

from __future__ import annotations

import difflib
import functools
import importlib
import inspect
import os
import runpy
import sys
import types
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer.engine import enter_folder, load_file

from .handle import RemoteTaskHandle


def find(module_path: str, function: str, label: str) -> Callable[..., Any]:
    """`module_path` is an absolute path or a dotted name; `function` may be dotted too."""
    target: Any = load_file(module_path) if os.sep in module_path else _import(module_path, label)
    for name in function.split("."):
        try:
            target = getattr(target, name)
        except AttributeError:
            close = difflib.get_close_matches(name, dir(target), n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else "If it is new, exit() reloads the module."
            raise AttributeError(f"{module_path} has no function {function!r}. {remedy}") from None
    if not callable(target):
        raise TypeError(f"{function!r} in {module_path} is a {type(target).__name__}. Name a function.")
    found: Callable[..., Any] = target
    return found


def _import(name: str, label: str) -> types.ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise ModuleNotFoundError(
            f"{label} has no module {name!r}. Add its package to the dependencies or, for a module of "
            "your own, give the path of its .py file."
        ) from None


def call(
    function: Callable[..., Any], args: list[Any], kwargs: dict[str, Any], task: RemoteTaskHandle | None
) -> Any:
    """Call `function`, with the handle if it has a `task` parameter that the caller left open."""
    try:
        parameter = None if task is None else task_parameter(function)
    except TypeError:  # a callable object that cannot be hashed
        parameter = task_parameter.__wrapped__(function)
    if parameter is not None and "task" not in kwargs and len(args) <= parameter[0]:
        position, by_keyword = parameter
        if by_keyword:
            kwargs = {**kwargs, "task": task}
        elif len(args) == position:
            args = [*args, task]
    result = function(*args, **kwargs)
    if isinstance(result, types.CoroutineType):
        import asyncio

        return asyncio.run(result)
    return result


@functools.lru_cache(maxsize=256)
def task_parameter(function: Callable[..., Any]) -> tuple[float, bool] | None:
    """The position of `task`, and whether it can be given by keyword."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # native functions may have no signature
        return None
    task = parameters.get("task")
    found: tuple[float, bool] | None = None
    if task is not None and task.kind is task.KEYWORD_ONLY:
        found = (float("inf"), True)
    elif task is not None and task.kind in (task.POSITIONAL_ONLY, task.POSITIONAL_OR_KEYWORD):
        found = (list(parameters).index("task"), task.kind is task.POSITIONAL_OR_KEYWORD)
    return found


def run_script(path: str, run_name: str, args: Sequence[str]) -> None:
    """Run a file as `python path args` would. Exiting with status 0 is success."""
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no file {path}. Check the path of the script.")
    enter_folder(os.path.dirname(os.path.realpath(path)))
    saved, sys.argv = sys.argv, [path, *args]
    try:
        runpy.run_path(path, run_name=run_name)
    except SystemExit as exit:
        if exit.code not in (None, 0):
            raise
    finally:
        sys.argv = saved
