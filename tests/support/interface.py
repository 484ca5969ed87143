"""Describes the public interface of whichever copy of the product is imported, and compares two of them."""

import argparse
import ast
import enum
import importlib.util
import inspect
import re
import textwrap
from unittest import mock

MODULES = [
    "wetlands_transfer",
    "wetlands_transfer.strategies",
    "wetlands_transfer.testing",
    "wetlands_runtime",
    "wetlands_runtime.ndarray",
    "wetlands_runtime.task",
]
OTHER_NAMES = ["wetlands_transfer.encoding.parcel.TransferRecord"]
# The manual names these too. They have no `__all__`, or are not all public.
OTHER_MODULES = [
    "wetlands_runtime.__main__",
    "wetlands_runtime.cli",
    "wetlands_runtime.environment",
    "wetlands_runtime.environment_manager",
    "wetlands_runtime.exceptions",
    "wetlands_runtime.freezing",
    "wetlands_runtime.provision",
    "wetlands_runtime.worker",
    "wetlands_transfer.engine",
]
MADE_BY_THE_LIBRARY = {"Environment", "RemoteTaskHandle", "Stream", "Task"}
OPAQUE = {"Resident"}  # users only pass these around
PROTOCOLS = [
    "aenter",
    "aexit",
    "aiter",
    "anext",
    "array",
    "await",
    "call",
    "enter",
    "exit",
    "getitem",
    "iter",
    "len",
    "next",
]


def describe():
    """Facts about each name. A function's are its parameters, as "name kind" or "name kind=default"."""
    names = [f"{module}.{name}" for module in MODULES for name in importlib.import_module(module).__all__]
    values = {}
    for name in names + OTHER_NAMES:
        module, _, last = name.rpartition(".")
        values[name] = getattr(importlib.import_module(module), last)
    public = [value for value in values.values() if inspect.isclass(value)]
    found = dict(_commands("wetlands-transfer", _parser()))
    for name, value in values.items():
        if name.rpartition(".")[2] in OPAQUE:
            found[name] = []
        elif inspect.isclass(value):
            found.update(_class(name, value, public))
        elif inspect.isfunction(value):
            found[f"{name}()"] = parameters(value)
        else:
            found[name] = [f"is a {cls.__name__}" for cls in public if cls is type(value)]
    return dict(sorted(found.items()))


def module_paths():
    """For each of the other modules that exists, the runtime's public names that it defines."""
    runtime = importlib.import_module("wetlands_runtime")
    homes = {name: getattr(runtime, name).__module__ for name in runtime.__all__}
    return {
        module: [name for name, home in homes.items() if home == module]
        for module in OTHER_MODULES
        if importlib.util.find_spec(module)
    }


def parameters(function, skip=0):
    return [
        f"{each.name} {each.kind.name.lower()}"
        + (
            ""
            if each.default is each.empty
            else "=" + re.sub(r"<.* at 0x\w+>", "<object>", repr(each.default))
        )
        for each in list(inspect.signature(function).parameters.values())[skip:]
    ]


def breaks(released, today):
    """What a program written against `released` could trip over. Additions are no break."""
    found = []
    for name, facts in released.items():
        if name not in today:
            found.append(f"{name} is gone")
        elif name.endswith("()"):
            found += [f"{name}: {text}" for text in _signature_breaks(facts, today[name])]
        else:
            found += [f"{name}: no longer {fact}" for fact in facts if fact not in today[name]]
            added = [fact for fact in today[name] if fact not in facts]
            found += [f"{name}: now {fact}" for fact in added if fact.startswith("requires ")]
    return found


def _signature_breaks(released, today):
    old, new = (
        [re.fullmatch(r"(\w+) (\w+)(=.*)?", text).groups() for text in each] for each in (released, today)
    )
    matched = []
    for position, (name, kind, default) in enumerate(old):
        if kind.startswith("var_"):
            fits = [each for each in new if each[1] == kind]
        else:
            fits = new[position : position + 1] if kind.startswith("positional") else new
            fits = [each for each in fits if each[1] in (kind, "positional_or_keyword")]
            fits = [each for each in fits if kind == "positional_only" or each[0] == name]
        matched += fits
        if not fits:
            yield f"{name} is gone, has moved or is no longer {kind}"
        elif default not in (None, fits[0][2]):
            yield f"the default of {name} is no longer {default[1:]}"
    had_varargs = any(kind == "var_positional" for _, kind, _ in old)
    for name, kind, default in (each for each in new if each not in matched):
        if default is None and not kind.startswith("var_"):
            yield f"{name} is new and required"
        elif had_varargs and kind.startswith("positional"):
            yield f"{name} takes the first of the variable arguments"


def _is_ours(cls):
    return cls.__module__.startswith("wetlands_")


def _class(name, cls, public):
    bases = [base for base in cls.__mro__[1:-1] if base in public or not _is_ours(base)]
    facts = {f"is a {base.__name__}" for base in bases if base.__module__ != "abc"}
    facts |= {f"requires {method}" for method in getattr(cls, "__abstractmethods__", ())}
    ours = [base for base in cls.__mro__ if _is_ours(base)]
    members = {member for base in ours for member in [*vars(base), *inspect.get_annotations(base)]}
    if issubclass(cls, enum.Enum):
        facts |= {f"has {member.name} = {member.value!r}" for member in cls}
        members -= set(cls.__members__)
    elif cls.__name__ not in MADE_BY_THE_LIBRARY:
        members |= {attribute for base in ours for attribute in _assigned_on_self(base)}
        has_signature = inspect.isfunction(cls.__init__) or inspect.isfunction(cls.__new__)
        if not getattr(cls, "_is_protocol", False):
            yield f"{name}()", parameters(cls) if has_signature else []
    facts |= {
        f"has __{each}__" for each in PROTOCOLS if hasattr(cls, f"__{each}__") and f"__{each}__" in members
    }
    for member in (member for member in members if not member.startswith("_")):
        value = inspect.getattr_static(cls, member, None)
        if inspect.isroutine(getattr(cls, member, None)):
            yield f"{name}.{member}()", parameters(getattr(cls, member), skip=inspect.isfunction(value))
        else:
            facts.add(f"has {member}")
            if isinstance(value, property) and value.fset:
                facts.add(f"lets {member} be set")
    yield name, sorted(facts)


def _assigned_on_self(cls):
    for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(cls)))):
        is_store = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
        if is_store and ast.unparse(node.value) == "self":
            yield node.attr


def _parser():
    from wetlands_runtime.cli import main

    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=SystemExit
    ) as parse:
        try:
            main([])
        except SystemExit:
            return parse.call_args.args[0]


def _commands(name, parser):
    facts, position = [], 0
    for action in parser._actions:
        position += not action.option_strings
        for word in action.option_strings or [f"argument {position}"]:
            facts.append(f"takes {word}, nargs {action.nargs}, default {action.default}")
            facts += [f"requires {word}"] * action.required
        if isinstance(action.choices, dict):
            for command, subparser in action.choices.items():
                yield from _commands(f"{name} {command}", subparser)
    yield name, facts
