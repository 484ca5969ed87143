"""An exception that was raised, in parts that cross one by one. It loses only those that cannot.

An exception that is sent as a value is exact or refused, like any other: see `exception_values`.
"""

from __future__ import annotations

import contextlib
import types
from typing import Any, NamedTuple

from .load_as import IfPossible, LoadAs

_MAX_DEPTH = 6  # of exceptions inside exceptions
# A group's `exceptions` are in its args too, and an AttributeError's `obj` may be all of a program's data.
_UNSENT = ("__suppress_context__", "exceptions", "obj")


class ErrorParts(NamedTuple):
    """An exception as it has arrived.

    Attributes:
        whole: What its own pickle gave, or None.
        attributes: Each in a list, which is empty if it could not cross.
        arguments: The same for `args`, each with the text that stands in for it.
    """

    cls: type[BaseException]
    message: str
    whole: object
    arguments: list[tuple[list[Any], str]]
    attributes: dict[str, list[Any]]

    def lost(self, error: BaseException) -> list[str]:
        """What the error that `rebuilt` has made lacks."""
        places = [f"args[{at}]" for at, (came, _) in enumerate(self.arguments) if not came]
        names = [name for name, came in self.attributes.items() if not came and not _has(error, name)]
        return names if error is self.whole else places + names

    def rebuilt(self) -> BaseException:
        # Pickle calls the class with the exception's args, which a custom __init__ may take for others.
        if isinstance(self.whole, self.cls) and _text(str, self.whole) == self.message:
            return self._filled(self.whole, overwrite=False)
        error = self._filled(self._bare(self.cls), overwrite=True)
        if _text(str, error) is not None:
            return error
        with contextlib.suppress(Exception):  # its message needs an attribute that could not come
            message = self.message
            body = {"__str__": lambda _: message, "__module__": self.cls.__module__, "__slots__": ()}
            twin = types.new_class(self.cls.__name__, (self.cls,), None, lambda names: names.update(body))
            twin.__qualname__ = self.cls.__qualname__
            return self._filled(self._bare(twin), overwrite=True)
        return error

    def _bare(self, cls: Any) -> BaseException:
        args = tuple(came[0] if came else text for came, text in self.arguments)
        native: Any = next(base for base in cls.__mro__ if base.__module__ == "builtins")
        try:
            error: BaseException = native.__new__(cls, *args)
        except TypeError:  # it has a base in some library's C code
            if type(self.whole) is cls:
                return self.whole  # type: ignore[return-value]
            error = cls.__new__(cls)
        object.__setattr__(error, "args", args)
        return error

    def _filled(self, error: BaseException, *, overwrite: bool) -> BaseException:
        for name, came in self.attributes.items():
            if came and (overwrite or not _has(error, name)):
                with contextlib.suppress(AttributeError, TypeError):  # it is read-only, and follows from args
                    object.__setattr__(error, name, came[0])
        return error


def in_parts(error: BaseException) -> LoadAs:
    """What to pickle so that the receiver gets `ErrorParts`. That fails only if the class cannot cross."""
    return _split(error, 0, set())


def _split(error: BaseException, depth: int, seen: set[int]) -> LoadAs:
    # Exceptions may refer to each other, and following every way through them would take hours.
    depth = _MAX_DEPTH if id(error) in seen else depth
    seen.add(id(error))
    describe = str if len(error.args) == 1 else repr
    arguments = [(_part(value, depth, seen), _text(describe, value) or "") for value in error.args]
    attributes = {name: _part(value, depth, seen) for name, value in _attributes(error).items()}
    return LoadAs(
        ErrorParts, type(error), _text(str, error) or "", IfPossible(error, None), arguments, attributes
    )


def _part(value: Any, depth: int, seen: set[int]) -> IfPossible:
    """Other exceptions, such as those of a group, go in parts too."""
    if depth == _MAX_DEPTH:
        return IfPossible([value], [])
    if isinstance(value, BaseException):
        value = LoadAs(ErrorParts.rebuilt, _split(value, depth + 1, seen))
    elif type(value) in (list, tuple) and value and all(isinstance(each, BaseException) for each in value):
        value = LoadAs(_members, type(value), [(_part(each, depth, seen), repr(each)) for each in value])
    return IfPossible([value], [])


def _members(kind: type, members: list[tuple[list[Any], str]]) -> Any:
    return kind(came[0] if came else Exception(text) for came, text in members)


def _attributes(error: BaseException) -> dict[str, Any]:
    """Those in its dict, in its slots, and in the fields of a built-in class, such as `errno`."""
    found = {}
    for base in type(error).__mro__:
        for name, field in vars(base).items():
            is_sent = base.__module__ != "builtins" or name not in _UNSENT
            if is_sent and type(field) is types.MemberDescriptorType and _has(error, name):
                found[name] = field.__get__(error)
    return {**found, **vars(error)}


def _has(error: BaseException, name: str) -> bool:
    """A built-in class shows a field that is not set as None."""
    field = getattr(type(error), name, None)
    if name in vars(error) or type(field) is not types.MemberDescriptorType:
        return name in vars(error)
    try:
        return field.__get__(error) is not None or field.__objclass__.__module__ != "builtins"
    except AttributeError:
        return False


def _text(describe: Any, value: object) -> str | None:
    try:
        return str(describe(value))
    except Exception:
        return None
