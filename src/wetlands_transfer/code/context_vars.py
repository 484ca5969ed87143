"""A context variable, which pickle refuses, as the same variable in another process.

It is the receiver's own if a module that the receiver can import holds it. Otherwise the receiver makes
one for its token, and all code that is sent with that variable shares it.
"""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
from contextvars import Context, ContextVar
from types import ModuleType
from typing import Any

from ..errors import TransferError
from ..peer import Peer
from . import locations

# Context variables cannot be weakly referenced. They are meant to be made once, at a module's top level.
_tokens: dict[ContextVar[Any], str] = {}
_variables: dict[str, ContextVar[Any]] = {}
_holders: dict[ContextVar[Any], tuple[ModuleType, str] | None] = {}


def reduce_context_var(variable: ContextVar[Any], peer: Peer) -> tuple[Any, ...]:
    token = _tokens.setdefault(variable, os.urandom(16).hex())
    _variables.setdefault(token, variable)
    try:
        options = {"default": Context().run(variable.get)}
    except LookupError:
        options = {}
    if variable not in _holders:
        _holders[variable] = _holder(variable)
    holder, place = _holders[variable], None
    if holder is not None:
        module, attribute = holder
        location = locations.reachable(module, peer)
        name = module.__name__ if locations.is_installed(module) else None
        place = (location and tuple(location), name, locations.users_file(module), attribute)
    return _find, (token, variable.name, options, place)


def _holder(variable: ContextVar[Any]) -> tuple[ModuleType, str] | None:
    # A module moves to the end of sys.modules once it has run, so it comes before those that import it.
    modules = [module for module in list(sys.modules.values()) if type(module) is ModuleType]
    for module in sorted(modules, key=lambda module: vars(module).get("__name__") in locations.MAIN):
        for name, value in list(vars(module).items()):
            if value is variable:
                return module, name
    return None


def _find(token: str, name: str, options: dict[str, Any], place: Any) -> ContextVar[Any]:
    if token not in _variables:
        own = None
        if place is not None:
            location, installed_name, path, attribute = place
            # If the module cannot be imported here, no code here has its variable.
            with contextlib.suppress(ImportError, TransferError):
                if location is not None:
                    own = locations.attribute(locations.load(location, "this process"), attribute)
                elif installed_name is not None:
                    own = locations.attribute(importlib.import_module(installed_name), attribute)
                elif path is not None:
                    own = locations.attribute(locations.loaded(path, ""), attribute)
        variable = own if isinstance(own, ContextVar) else ContextVar(name, **options)
        _tokens.setdefault(_variables.setdefault(token, variable), token)
    return _variables[token]
