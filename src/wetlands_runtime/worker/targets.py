"""Find what a call names, and call it."""

from __future__ import annotations

import difflib
import functools
import importlib
import inspect
import os
import re
import runpy
import sys
import types
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer.engine import globals_of, load_file, project_folders

from . import event_loop
from .handle import RemoteTaskHandle

_MODULE_IN_MESSAGE = re.compile(r"(?:module|from|module named) '(\w+)")


def find(module_path: str, function: str, label: str) -> Callable[..., Any]:
    """`module_path` is an absolute path or a dotted name; `function` may be dotted too."""
    try:
        target: Any = load_file(module_path) if os.sep in module_path else _import(module_path, label)
    except (ImportError, AttributeError) as error:
        _hint_at_lost_neighbour(error)
        raise
    return member(target, module_path, function)


def member(target: Any, owner: str, function: str) -> Callable[..., Any]:
    """The function that a dotted name means in a module or an object, which errors call `owner`."""
    for name in function.split("."):
        try:
            target = getattr(target, name)
        except AttributeError:
            close = difflib.get_close_matches(name, dir(target), n=1)
            remedy = f"Did you mean {close[0]!r}?" if close else "If it is new, exit() reloads the module."
            raise AttributeError(f"{owner} has no function {function!r}. {remedy}") from None
    if not callable(target):
        raise TypeError(f"{function!r} in {owner} is a {type(target).__name__}. Name a function.")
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
    if project_folders.are_several():  # an argument may have come from another project
        project_folders.enter_for(globals_of(function))
    try:
        result = function(*args, **kwargs)
        return event_loop.run(result) if type(result) is types.CoroutineType else result
    except (ImportError, AttributeError) as error:
        _hint_at_lost_neighbour(error)
        raise


def _hint_at_lost_neighbour(error: Exception) -> None:
    """Mend the message of an error about a module that the user takes to be theirs."""
    message = error.args[0] if len(error.args) == 1 else None
    named = _MODULE_IN_MESSAGE.search(message) if type(message) is str else None
    hint = named and project_folders.hint_for(named[1])
    if hint and hint not in str(message):
        error.args = (f"{message}. {hint}",)
        if isinstance(error, ImportError):
            error.msg = error.args[0]


@functools.lru_cache(maxsize=256)
def task_parameter(function: Callable[..., Any]) -> tuple[float, bool] | None:
    """The position of a `task` that asks for the handle, and whether it can be given by keyword."""
    try:
        parameters = _signature(function).parameters
    except (TypeError, ValueError):  # native functions may have no signature
        return None
    task = parameters.get("task")
    if task is None or task.kind in (task.VAR_POSITIONAL, task.VAR_KEYWORD):
        return None
    has_own_default = task.default is not None and task.default is not task.empty
    if has_own_default and RemoteTaskHandle.__name__ not in str(task.annotation):
        return None
    position = float("inf") if task.kind is task.KEYWORD_ONLY else list(parameters).index("task")
    return position, task.kind is not task.POSITIONAL_ONLY


def _signature(function: Callable[..., Any]) -> inspect.Signature:
    if sys.version_info >= (3, 14):
        import annotationlib

        # By default it would evaluate the annotations, which may name what only a type checker imports.
        return inspect.signature(function, annotation_format=annotationlib.Format.FORWARDREF)
    else:
        return inspect.signature(function)


def run_script(path: str, run_name: str, args: Sequence[str]) -> None:
    """Run a file as `python path args` would. Exiting with status 0 is success."""
    if not os.path.exists(path):
        raise FileNotFoundError(f"There is no file {path}. Check the path of the script.")
    project_folders.enter(os.path.dirname(os.path.realpath(path)))
    saved, sys.argv = sys.argv, [path, *args]
    try:
        runpy.run_path(path, run_name=run_name)
    except (ImportError, AttributeError) as error:
        _hint_at_lost_neighbour(error)
        raise
    except SystemExit as exit:
        if exit.code not in (None, 0):
            raise
    finally:
        sys.argv = saved
