"""Add the likely cause to an error about a module or a name that the user expects to be there."""

from __future__ import annotations

import os
import re
import sys

from . import folders

ERRORS = (ImportError, AttributeError, NameError)
_MODULE_IN_MESSAGE = re.compile(r"(?:module|from|module named) '([\w.]+)")
_NAME_IN_MESSAGE = re.compile(r"name '(\w+)' is not defined")


def add_to(error: Exception) -> None:
    """Mend the message of one of the `ERRORS`."""
    message = error.args[0] if len(error.args) == 1 else None
    hint = _hint(error, message) if type(message) is str else None
    if hint and hint not in str(message):
        error.args = (f"{message}. {hint}",)
        if isinstance(error, ImportError):
            error.msg = error.args[0]


def for_neighbour(name: str) -> str | None:
    """What to tell the user, if a shown folder has a module of this name that `import` does not find."""
    files = (f"{name}.py", os.path.join(name, "__init__.py")) if name.isidentifier() else ()
    paths = (os.path.join(folder, file) for folder in folders.shown for file in files)
    path = next(filter(os.path.isfile, paths), None)
    module = sys.modules.get(name)
    if path is None or module is None or folders.folder_of(module) in folders.shown:
        return None
    return (
        f"`import {name}` gives the standard or installed module of that name, which wins over {path}. "
        "Rename yours."
    )


def _hint(error: Exception, message: str) -> str | None:
    from .initializers import left_out

    if named := _NAME_IN_MESSAGE.search(message):
        last = error.__traceback__
        while last is not None and last.tb_next is not None:
            last = last.tb_next
        cause = left_out(last and sys.modules.get(last.tb_frame.f_globals.get("__name__", "")), named[1])
        return cause and f"It is missing because {cause}."
    if named := _MODULE_IN_MESSAGE.search(message):
        cause = left_out(sys.modules.get(named[1]))
        incomplete = cause and f"The package {named[1]} is incomplete, because {cause}."
        return incomplete or for_neighbour(named[1].partition(".")[0])
    return None
