"""Lets a worker be the sender of code, so that every Python version is tried in that role too."""

import importlib
import inspect
import sys
import types

from wetlands_transfer.code.source import source_of
from wetlands_transfer.peer import Peer


def definition_from(path, name):
    module = sys.modules["__main__"] = types.ModuleType("__main__")
    with open(path, "rb") as file:
        exec(compile(file.read(), path, "exec"), vars(module))
    return getattr(module, name)


def count_found(names):
    """Find the source of every function and method of some modules, by comparison alone."""
    from wetlands_transfer.code import source

    source.fingerprints_as_imported = lambda path, namespace: set()
    count = 0
    for module in map(importlib.import_module, names):
        for owner in [module, *filter(inspect.isclass, vars(module).values())]:
            for function in filter(inspect.isfunction, vars(owner).values()):
                if function.__code__.co_filename == module.__file__:
                    source_of(function, Peer(python=(3, 0)))
                    count += 1
    return count
