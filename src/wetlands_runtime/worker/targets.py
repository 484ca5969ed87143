"""Find what a call names, and call it."""

from __future__ import annotations

import difflib
import importlib
import inspect
import os
import runpy
import sys
import types
import weakref
from collections.abc import Sequence
from typing import Any, Callable

from wetlands_transfer.code import folders, hints
from wetlands_transfer.code.modules import load_file
from wetlands_transfer.code.wrappers import globals_of

from . import event_loop
from .handle import RemoteTaskHandle

_task_parameters: weakref.WeakKeyDictionary[Any, tuple[float, bool] | None] = weakref.WeakKeyDictionary()


def find(module_path: str, function: str, label: str) -> Callable[..., Any]:
    """`module_path` is an absolute path or a dotted name; `function` may be dotted too."""
    try:
        target: Any = load_file(module_path) if os.sep in module_path else _import(module_path, label)
    except hints.ERRORS as error:
        hints.add_to(error)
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
    return target  # type: ignore[no-any-return]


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
    parameter = None if task is None else task_parameter(function)
    if parameter is not None and "task" not in kwargs and len(args) <= parameter[0]:
        position, by_keyword = parameter
        if by_keyword:
            kwargs = {**kwargs, "task": task}
        elif len(args) == position:
            args = [*args, task]
    if folders.are_several():  # an argument may have come from another project
        folders.enter_for(globals_of(function))
    try:
        result = function(*args, **kwargs)
        return event_loop.run(result) if type(result) is types.CoroutineType else result
    except hints.ERRORS as error:
        hints.add_to(error)
        raise


def task_parameter(function: Callable[..., Any]) -> tuple[float, bool] | None:
    """The position of a `task` that asks for the handle, and whether it can be given by keyword."""
    plain = function.__func__ if type(function) is types.MethodType else function
    if type(plain) is types.FunctionType and not vars(plain) and "task" not in plain.__code__.co_varnames:
        return None
    try:
        if plain not in _task_parameters:
            _task_parameters[plain] = _read_task_parameter(plain)
        found = _task_parameters[plain]
    except TypeError:  # it cannot be hashed, or be referred to weakly
        found = _read_task_parameter(plain)
    return found if found is None or plain is function else (found[0] - 1, found[1])


def _read_task_parameter(function: Callable[..., Any]) -> tuple[float, bool] | None:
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
    folders.enter_beside(path)
    saved, sys.argv = sys.argv, [path, *args]
    try:
        runpy.run_path(path, run_name=run_name)
    except hints.ERRORS as error:
        hints.add_to(error)
        raise
    except SystemExit as exit:
        if exit.code not in (None, 0):
            raise
    finally:
        sys.argv = saved
