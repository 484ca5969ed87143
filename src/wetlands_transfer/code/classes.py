"""A class by value: an empty class of the same kind, then its attributes as they are now.

- No class statement is looked for or run, so a class from a notebook or a factory is like any other.
- A class has one token in all processes. A process makes one copy for a token, and a class that comes
  back is the original, left untouched: cloudpickle would replace its methods with their copies.
"""

from __future__ import annotations

import abc
import functools
import os
import sys
import types
import weakref
from typing import Any, Callable, NamedTuple

from ..errors import TransferError
from ..peer import Peer
from ..values.load_as import LoadAs
from . import generated, library_objects, locations, type_hints
from .locations import modules_behind

# Python makes these for every class, or when it is asked for them.
_AUTOMATIC = frozenset(
    {"__dict__", "__weakref__", "__slots__", "__slotnames__", "__orig_bases__", "__parameters__", "_abc_impl"}
    | {"__annotations__", "__annotate_func__", "__annotations_cache__", "__type_params__"}
    | {"__annotate__", "__classdictcell__", "__firstlineno__", "__static_attributes__"}
)


class _Identity(NamedTuple):
    """The token of a class that goes by value, and which process has the original."""

    token: str
    is_copy: bool
    kept_by_host: bool


_identities: weakref.WeakKeyDictionary[type, _Identity] = weakref.WeakKeyDictionary()
_classes: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()
# Only classes that a module names: a local one may hold any amount of data in its closures.
_kept: set[type] = set()
_filled: weakref.WeakKeyDictionary[type, set[str]] = weakref.WeakKeyDictionary()  # what each copy was sent
# A host whose receivers outlive it sets this, to give a class the token that it had in an earlier run.
lasting_token: Callable[[type], str | None] | None = None


def reduce_class(cls: Any, peer: Peer) -> tuple[Any, ...]:
    module = locations.module_with(cls)
    identity = _identities.get(cls)
    if identity is None:
        token = lasting_token(cls) if lasting_token and not peer.is_host else None
        token = token if token and token not in _classes else os.urandom(16).hex()
        new = _Identity(token, False, module is not None and not peer.is_host)
        identity = _identities.setdefault(cls, new)
    _classes[identity.token] = cls
    if identity.kept_by_host:
        if peer.is_host:
            return _original, (identity.token,)
        _kept.add(cls)

    namespace = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    attributes = {
        name: _portable(name, value, namespace, peer)
        for name, value in vars(cls).items()
        if name not in _AUTOMATIC and not _is_slot(cls, value) and not generated.is_generated(cls, name)
    }
    annotations = type_hints.of_class(cls, peer)
    if annotations:
        attributes["__annotations__"] = annotations
    body = {"__module__": cls.__module__, "__qualname__": cls.__qualname__}
    if "__slots__" in vars(cls):
        body["__slots__"] = cls.__slots__
    if type(cls) in (type, abc.ABCMeta):  # a base's __init_subclass__ may look for these
        body.update({name: value for name, value in attributes.items() if type(value) in (str, int, bool)})

    # The receiver's own version of a base decides its metaclass, which Python may have renamed.
    keywords = {} if type(cls) in map(type, cls.__bases__) else {"metaclass": type(cls)}
    bases = vars(cls).get("__orig_bases__", cls.__bases__)
    recipe = generated.recipe_for(cls) or (_new_class, cls.__name__, bases, keywords)
    location = (locations.hosts_file(module), cls.__module__, peer.remote) if module else None
    needs = modules_behind([*cls.__bases__, type(cls)], peer)
    arguments = (needs, identity.token, identity.kept_by_host, location, recipe, body)
    state = (
        modules_behind(attributes.values(), peer),
        attributes,
        _virtual_subclasses(cls),
        generated.finishing_for(cls, peer),
    )
    return _find_or_make, arguments, state, None, None, _fill


def _is_slot(cls: type, value: Any) -> bool:
    return type(value) is types.MemberDescriptorType and value.__objclass__ is cls


def _portable(name: str, value: Any, namespace: dict[str, Any], peer: Peer) -> Any:
    if type(value) is functools.cached_property:  # it holds a lock before Python 3.12
        return LoadAs(_new_cached_property, value.func, value.attrname)
    if type(value) is functools.singledispatchmethod:  # its other attributes differ between versions
        return LoadAs(_new_dispatching_method, value.func, dict(value.dispatcher.registry))
    return library_objects.portable(name, value, namespace, peer)


def _virtual_subclasses(cls: type) -> list[type]:
    if not isinstance(cls, abc.ABCMeta):
        return []
    references = vars(abc)["_get_dump"](cls)[0]  # there is no public way to read what `register` was given
    return [each for each in (reference() for reference in references) if each is not None]


# The rest runs in the receiver.


def token_of(cls: type) -> str | None:
    """The token of a class that has crossed by value."""
    identity = _identities.get(cls)
    return identity and identity.token


def forget_originals() -> None:
    """The host has gone, so copies of its classes go to the next host by value, until that sends them."""
    for cls, identity in list(_identities.items()):
        _identities[cls] = identity._replace(kept_by_host=False)


def _original(token: str) -> type:
    return _classes[token]


def _find_or_make(
    needs: object,
    token: str,
    kept_by_host: bool,
    location: Any,
    recipe: tuple[Any, ...],
    body: dict[str, Any],
) -> type:
    cls = _classes.get(token)
    if cls is not None and not _identities[cls].is_copy:
        return cls
    if location is not None:
        # If this process runs the class's file too, the code there expects its own class.
        path, name, remote = location
        module = sys.modules.get(name) if remote and name not in locations.MAIN else None
        module = module or (locations.loaded(path, name) if path else None)
        own = locations.attribute(module, body["__qualname__"])
        if isinstance(own, type):
            return own
    if cls is None:
        make, *arguments = recipe
        try:
            made = make(*arguments, body)
        except Exception as error:
            raise TransferError(
                f"the class {body['__qualname__']} cannot be made apart from its class statement "
                f"({type(error).__name__}: {error}). Define it in a module file, and import it from there."
            ) from error
        _identities[made] = _Identity(token, True, kept_by_host)
        cls = _classes.setdefault(token, made)
    elif kept_by_host:
        _identities[cls] = _Identity(token, True, True)
    if location is not None:
        locations.adopted[location[1], body["__qualname__"]] = cls
    return cls


def _new_class(name: str, bases: tuple[Any, ...], keywords: dict[str, Any], body: dict[str, Any]) -> type:
    return types.new_class(name, bases, keywords, lambda namespace: namespace.update(body))


def _new_cached_property(function: Any, name: str) -> Any:
    descriptor = functools.cached_property(function)
    descriptor.attrname = name
    return descriptor


def _new_dispatching_method(function: Any, overloads: dict[type, Any]) -> Any:
    method = functools.singledispatchmethod(function)
    for cls, overload in overloads.items():
        method.register(cls, overload)
    return method


def _fill(cls: Any, state: tuple[Any, ...]) -> None:
    identity = _identities.get(cls)
    if identity is None or not identity.is_copy:
        return
    _, attributes, virtual_subclasses, finishing = state
    for name in _filled.get(cls, set()).intersection(vars(cls)).difference(attributes):
        delattr(cls, name)  # the original has it no more
    _filled[cls] = {*attributes}
    for name, value in attributes.items():
        setattr(cls, name, value)
    for subclass in virtual_subclasses:
        cls.register(subclass)
    if finishing is not None:
        finish, *arguments = finishing
        finish(cls, *arguments)
