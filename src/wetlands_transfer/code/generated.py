"""Classes that the standard library writes part of: dataclasses, enums, protocols and the like.

That part has no source and differs between Python versions. So it stays behind, and the receiver's own
library writes it again from a description.
"""

from __future__ import annotations

import collections
import dataclasses
import enum
import inspect
import sys
import types
import typing
from typing import Any

from ..errors import TransferError
from ..peer import THIS_PYTHON, Peer
from . import type_hints

_WRITERS = frozenset({"collections", "dataclasses", "enum", "typing", "typing_extensions"})
_PROTOCOL_MACHINERY = frozenset(
    {"_is_runtime_protocol", "__protocol_attrs__", "__callable_proto_members_only__"}
    | {"__non_callable_proto_members__", "__typing_is_deprecated_inherited_runtime_protocol__"}
)
_DATACLASS_OPTIONS = ("init", "repr", "eq", "order", "unsafe_hash", "frozen")
_FIELD_OPTIONS = ("default", "default_factory", "init", "repr", "hash", "compare")
_ENUM_DATA_TYPES = (int, float, str, bytes)


def is_generated(cls: Any, name: str) -> bool:
    """Whether an attribute in the class's own namespace was put there by the standard library."""
    value = vars(cls)[name]
    if isinstance(cls, enum.EnumMeta) and _is_enum_machinery(cls, name, value):
        return True
    if name in ("__dataclass_fields__", "__dataclass_params__") or name in _PROTOCOL_MACHINERY:
        return True
    if name in ("__closed__", "__extra_items__") or (
        name == "__doc__" and type(value).__module__ in _WRITERS
    ):
        return True
    if _is_named_tuple(cls) and name in cls._fields:
        return True
    function = value.__func__ if isinstance(value, (staticmethod, classmethod)) else value
    if not isinstance(function, types.FunctionType):
        return False
    function = getattr(function, "__wrapped__", function)
    writer = str(getattr(function, "__globals__", {}).get("__name__"))
    if writer in _WRITERS or writer.startswith("namedtuple_"):
        return True
    # A dataclass's methods are compiled from a string, inside a function of this name.
    code = getattr(function, "__code__", None)
    if code is None or code.co_filename != "<string>" or "__dataclass_fields__" not in vars(cls):
        return False
    outer = getattr(code, "co_qualname", "__create_fn__")
    return bool(code.co_flags & inspect.CO_NESTED) and outer.startswith("__create_fn__") and name[:2] == "__"


def recipe_for(cls: Any) -> tuple[Any, ...] | None:
    """A function and its first arguments that make the empty class, if a plain class statement will not."""
    if isinstance(cls, enum.EnumMeta):
        data_type = next((each for each in _ENUM_DATA_TYPES if issubclass(cls, each)), None)
        members = [
            (name, member._value_, data_type.__getnewargs__(member) if data_type else ())
            for name, member in _members(cls).items()
        ]
        return _new_enum, cls.__name__, cls.__bases__, members
    if _is_named_tuple(cls):
        return _new_named_tuple, cls.__name__, cls._fields
    if type(cls).__name__ == "_TypedDictMeta":
        return _new_typed_dict, cls.__name__
    return None


def finishing_for(cls: Any, peer: Peer) -> tuple[Any, ...] | None:
    """A function and its last arguments that complete the class once it has its attributes."""
    if isinstance(cls, enum.EnumMeta):
        extras = {
            name: {key: value for key, value in vars(member).items() if not key[0] == "_" == key[-1]}
            for name, member in _members(cls).items()
        }
        return _finish_enum, extras
    if _is_named_tuple(cls):
        return _finish_named_tuple, cls.__new__.__defaults__
    if vars(cls).get("_is_protocol"):
        return _finish_protocol, getattr(cls, "_is_runtime_protocol", False)
    if "__dataclass_fields__" in vars(cls):
        options = {name: getattr(cls.__dataclass_params__, name) for name in _DATACLASS_OPTIONS}
        # With what it inherits: in a cycle, a class may be finished before its base.
        fields = [_describe_field(cls, field, peer) for field in cls.__dataclass_fields__.values()]
        as_list = "__getstate__" in vars(cls) and is_generated(cls, "__getstate__")
        return _finish_dataclass, options, fields, hasattr(cls, "__post_init__"), as_list
    return None


# Enums


def _members(cls: Any) -> dict[str, Any]:
    return dict(cls.__members__)


def _is_enum_machinery(cls: Any, name: str, value: Any) -> bool:
    is_reserved = name[0] == "_" == name[-1] and name[1:2] != "_" and name != "_missing_"
    is_from_data_type = isinstance(value, (types.WrapperDescriptorType, types.MethodDescriptorType))
    return is_reserved or is_from_data_type or name in ("__new__", "__new_member__", *cls.__members__)


def _new_enum(name: str, bases: tuple[type, ...], members: list[Any], body: dict[str, Any]) -> type:
    # The arguments that the members were made from are lost, so the class's own constructor cannot be used.
    def make_member(cls: Any, value: Any, data: tuple[Any, ...]) -> Any:
        data_type = cls._member_type_
        if data_type is not object and not data:
            member = data_type.__new__(cls, *(value if hasattr(value, "_fields") else (value,)))
        else:
            member = data_type.__new__(cls, *data)
        member._value_ = value
        return member

    def fill(namespace: dict[str, Any]) -> None:
        constructor = {"__new__": make_member, "__init__": lambda *_: None} if members else {}
        for key, value in {**body, **constructor, **{each[0]: each[1:] for each in members}}.items():
            namespace[key] = value

    cls = types.new_class(name, bases, {}, fill)
    if members:
        delattr(cls, "__init__")
    return cls


def _finish_enum(cls: Any, extras: dict[str, dict[str, Any]]) -> None:
    for name, attributes in extras.items():
        vars(cls[name]).update(attributes)


# Named tuples and typed dicts


def _is_named_tuple(cls: type) -> bool:
    return tuple in cls.__bases__ and "_fields" in vars(cls) and "_field_defaults" in vars(cls)


def _new_named_tuple(name: str, fields: tuple[str, ...], body: dict[str, Any]) -> type:
    cls: type = collections.namedtuple(name, fields, rename=True)  # type: ignore[misc]
    cls.__qualname__ = body["__qualname__"]
    return cls


def _finish_named_tuple(cls: Any, defaults: tuple[Any, ...] | None) -> None:
    cls.__new__.__defaults__ = defaults


def _new_typed_dict(name: str, body: dict[str, Any]) -> type:
    cls: type = vars(typing)["TypedDict"](name, {})
    cls.__qualname__ = body["__qualname__"]
    return cls


# Protocols


def _finish_protocol(cls: Any, is_runtime: bool) -> None:
    type(cls).__init__(cls, cls.__name__, cls.__bases__, {})  # which lists its members, from Python 3.12 on
    if is_runtime:
        library = sys.modules[type(cls).__module__]
        getattr(library, "runtime_checkable", typing.runtime_checkable)(cls)


# Dataclasses


def _describe_field(cls: type, field: Any, peer: Peer) -> tuple[Any, ...]:
    given = {name: getattr(field, name) for name in _FIELD_OPTIONS}
    options = {name: value for name, value in given.items() if value is not dataclasses.MISSING}
    options["metadata"] = dict(field.metadata)
    if getattr(field, "kw_only", None) is True:
        if (peer.python or THIS_PYTHON) < (3, 10):
            raise TransferError(
                f"the dataclass {cls.__qualname__} has a keyword-only field, {field.name}, and {peer.label} "
                "runs a Python before 3.10, which has none. "
                "Leave out kw_only, or send dataclasses.asdict of it."
            )
        options["kw_only"] = True
    return field.name, field._field_type.name, type_hints.portable(field.type, peer), options


def _finish_dataclass(
    cls: Any, options: dict[str, bool], fields: list[Any], post_init: bool, as_list: bool
) -> None:
    if "__dataclass_fields__" in vars(cls):
        return
    before, annotations = dict(vars(cls)), type_hints.own_annotations(cls)
    markers = {"_FIELD_CLASSVAR": typing.ClassVar, "_FIELD_INITVAR": dataclasses.InitVar}
    cls.__annotations__ = {name: markers.get(kind, object) for name, kind, _, _ in fields}
    for name, _, _, field_options in fields:
        setattr(cls, name, dataclasses.field(**field_options))
    is_pending = post_init and not hasattr(cls, "__post_init__")
    if is_pending:
        cls.__post_init__ = None
    dataclasses.dataclass(cls, **options)
    if options["init"] and "__init__" not in before:
        parameters = cls.__init__.__code__.co_varnames
        hints = {
            name: annotations.get(name, declared) for name, _, declared, _ in fields if name in parameters
        }
        cls.__init__.__annotations__ = {**hints, "return": None}
    if is_pending:
        del cls.__post_init__
    # The decorator leaves defaults where the class had slots, or had inherited.
    for name, _, declared, _ in fields:
        cls.__dataclass_fields__[name].type = declared
        if name in before:
            setattr(cls, name, before[name])
        elif name in vars(cls):
            delattr(cls, name)
    cls.__annotations__ = annotations
    if as_list:  # how the instances of a frozen class with slots are pickled
        cls.__getstate__, cls.__setstate__ = _field_values, _set_field_values


def _field_values(self: Any) -> list[Any]:
    return [getattr(self, field.name) for field in dataclasses.fields(self)]


def _set_field_values(self: Any, values: list[Any]) -> None:
    for field, value in zip(dataclasses.fields(self), values):
        object.__setattr__(self, field.name, value)
