"""The annotations of a function or a class that goes by value.

An annotation is no reason to fail. It arrives as the object that it is here, so that `typing.get_type_hints`
works, and as text if that object cannot cross.
"""

from __future__ import annotations

import functools
import importlib
import re
import sys
import types
import typing
from typing import Any

from ..peer import Peer
from ..values.load_as import IfPossible, LoadAs
from .locations import attribute, is_installed, module_with, modules_behind

_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")
_MAX_PARTS = 256  # of one annotation


def own_annotations(definition: Any) -> dict[str, Any]:
    if sys.version_info >= (3, 14):
        import annotationlib

        # They are evaluated only now, and may name what only a type checker imports.
        return annotationlib.get_annotations(definition, format=annotationlib.Format.FORWARDREF)
    else:
        own = (
            vars(definition).get("__annotations__")
            if isinstance(definition, type)
            else definition.__annotations__
        )
        return own if isinstance(own, dict) else {}


def portable(annotation: Any, peer: Peer) -> Any:
    is_class = type(annotation) is type
    if annotation is None or type(annotation) is str or (is_class and annotation.__module__ == "builtins"):
        return annotation
    module = module_with(annotation) if is_class else None
    if module is not None and is_installed(module):  # the usual case, which needs no pickle of its own
        place = module.__name__.replace("pathlib._local", "pathlib")  # as only Python 3.13 has it
        return LoadAs(_installed_class, place, annotation.__qualname__)
    return _if_possible(annotation, annotation.__qualname__ if is_class else repr(annotation), peer)


def _installed_class(module: str, name: str) -> Any:
    try:
        return attribute(sys.modules.get(module) or importlib.import_module(module), name) or name
    except Exception:
        return name


def reduce_annotator(function: Any, peer: Peer) -> tuple[Any, ...]:
    library = importlib.import_module("annotationlib")
    found = library.call_annotate_function(function, library.Format.FORWARDREF)
    return functools.partial, (_annotate, {name: portable(each, peer) for name, each in found.items()})


def _annotate(found: dict[str, Any], format: int) -> dict[str, Any]:
    return dict(found)


def of_class(cls: type, peer: Peer) -> dict[str, Any]:
    """Text is looked up in the class's module, which the receiver lacks. So it is looked up here."""
    namespace = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    found = {}
    for name, annotation in own_annotations(cls).items():
        if any(each in namespace for each in names_in_text(annotation)):
            text = annotation if type(annotation) is str else repr(annotation)
            found[name] = _if_possible(_evaluated(annotation, namespace, cls), text, peer)
        else:
            found[name] = portable(annotation, peer)
    return found


def globals_named(annotations: dict[str, Any], namespace: dict[str, Any], peer: Peer) -> dict[str, Any]:
    """What a function's annotations mention as text. Those that cannot cross arrive as their names."""
    names = dict.fromkeys(name for annotation in annotations.values() for name in names_in_text(annotation))
    return {
        name: _if_possible(namespace[name], name, peer)
        for name in names
        if name in namespace and _may_be_type(namespace[name])
    }


def _may_be_type(value: Any) -> bool:
    """Free text may happen to name a function, or a variable that holds any amount of data."""
    is_alias = type(value).__module__ in ("typing", "typing_extensions", "types") or hasattr(
        value, "__supertype__"
    )
    return is_alias or isinstance(value, (type, types.ModuleType))


def _if_possible(annotation: Any, text: str, peer: Peer) -> IfPossible:
    needs = modules_behind([part for part in parts_of(annotation) if isinstance(part, type)], peer)
    return IfPossible(LoadAs(_last, needs, annotation) if needs else annotation, text)


def _last(*values: Any) -> Any:
    return values[-1]


def parts_of(annotation: Any) -> list[Any]:
    parts = [annotation]
    for part in parts:
        if len(parts) < _MAX_PARTS:
            parts += typing.get_args(part)
    return parts


def names_in_text(annotation: Any) -> list[str]:
    if type(annotation) is type:
        return []
    texts = [annotation] if type(annotation) is str else []
    for part in parts_of(annotation):
        if type(part) is typing.ForwardRef:
            texts.append(part.__forward_arg__)
        elif type(part).__name__ == "GenericAlias":  # list["Node"] keeps its text as it is
            texts += [argument for argument in part.__args__ if type(argument) is str]
    return [name for text in texts for name in _names(text)]


@functools.lru_cache(maxsize=1024)
def _names(text: str) -> list[str]:
    return _NAME.findall(text)


def _evaluated(annotation: Any, namespace: dict[str, Any], cls: type) -> Any:
    holder = type("Holder", (), {"__annotations__": {"it": annotation}})
    options: dict[str, Any] = {"include_extras": True} if sys.version_info >= (3, 9) else {}
    try:
        return typing.get_type_hints(holder, namespace, {**vars(cls), **namespace}, **options)["it"]
    except Exception:  # then it does not resolve here either
        return annotation
