"""TOML and YAML files as plain data, and typed access to it with errors that name the place."""

from __future__ import annotations

import datetime
import importlib
import importlib.util
import json
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from ..errors import ProvisionError, as_list, check_keys
from .text import read_text

Table = dict[str, Any]


def load_toml(path: Path) -> Table:
    # tomli reads TOML 1.1, as Pixi and uv do. The standard library's copy of it is older.
    toml = importlib.import_module("tomli" if importlib.util.find_spec("tomli") else "tomllib")
    try:
        return dict(toml.loads(read_text(path)))
    except toml.TOMLDecodeError as error:
        raise ProvisionError(f"{path} is not valid TOML: {error}") from None


def toml_text(table: Mapping[str, Any]) -> str:
    return "".join(f"{_toml_value(key)} = {_toml_value(value)}\n" for key, value in table.items())


def _toml_value(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml_value(k)} = {_toml_value(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml_value, value)) + "]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False)


def load_yaml(text: str, path: Path) -> Table:
    """The one table in `text`. Every value stays text: as a number, 3.10 would be 3.1."""
    import yaml

    class Loader(yaml.BaseLoader):
        """A loader that refuses a key given twice, of which YAML would keep the last."""

        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
            names = [str(key.value) for key, _ in node.value]
            if twice := [key for at, (key, _) in enumerate(node.value) if names[at] in names[:at]]:
                raise yaml.MarkedYAMLError(None, None, f"{twice[0].value!r} comes twice", twice[0].start_mark)
            return super().construct_mapping(node, deep)

    try:
        lines = [line.rstrip() for line in text.split("\n")]  # YAML stumbles on a stray tab
        documents = [each for each in yaml.load_all("\n".join(lines), Loader) if each]
    except yaml.YAMLError as error:
        # Not the error's own text: it quotes a piece of the line, which may be a piece of a password.
        problem, mark = getattr(error, "problem", None) or str(error), getattr(error, "problem_mark", None)
        place = f", at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        remedy = " Indent with spaces, not tabs." if "'\\t'" in problem else ""
        raise ProvisionError(f"{path} is not valid YAML: {problem}{place}.{remedy}") from None
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise ProvisionError(f"{path} must be one YAML table, such as one with a 'dependencies' list.")
    return documents[0]


class Section:
    """A table in a file, which knows where it is."""

    def __init__(self, values: Table, path: Path, *keys: str) -> None:
        self.values = values
        self.path = path
        self._keys = keys

    @classmethod
    def of(cls, path: Path) -> Section:
        return cls(load_toml(path), path)

    def __str__(self) -> str:
        return f"{self.path}, [{'.'.join(self._keys)}]" if self._keys else str(self.path)

    def __bool__(self) -> bool:
        return bool(self.values)

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def get(self, key: str, default: Any = None) -> Any:
        return self.values.get(key, default)

    def table(self, *keys: str) -> Section:
        """The table below this one, or an empty one."""
        value = self.values.get(keys[0], {})
        if not isinstance(value, dict):
            raise ProvisionError(f"{self}: {keys[0]} must be a table, not {type(value).__name__}.")
        found = Section(value, self.path, *self._keys, keys[0])
        return found.table(*keys[1:]) if keys[1:] else found

    def item(self, key: str, value: object, short_for: str) -> Section:
        """A `value` under `key`, which is a table, or else stands for a table with only `short_for`."""
        return Section(value if isinstance(value, dict) else {short_for: value}, self.path, *self._keys, key)

    def items(self, key: str, short_for: str) -> list[Section]:
        return [self.item(key, value, short_for) for value in as_list(self.get(key), f"{self}: {key}")]

    def text(self, key: str, default: str | None = None) -> str:
        value = self.get(key, default)
        if not isinstance(value, str):
            shown = "a number" if isinstance(value, float) else repr(value)  # 3.10 would be shown as 3.1
            cause = "is missing" if value is None else f"must be text in quotes, not {shown}"
            raise ProvisionError(f"{self}: {key} {cause}.")
        return value

    def texts(self, key: str) -> list[str]:
        return [item.text(key) for item in self.items(key, key)]

    def flag(self, key: str, default: bool = False) -> bool:
        value = self.get(key, default)
        if not isinstance(value, bool):
            raise ProvisionError(f"{self}: {key} must be true or false, not {value!r}.")
        return value

    def check(self, known: Collection[str], refused: Mapping[str, str] | None = None) -> None:
        """Refuse a key that is not `known`, and each of the `refused` ones with its remedy."""
        for key, remedy in (refused or {}).items():
            if self.get(key):
                raise self.refusal(key, remedy)
        check_keys([key for key in self.values if key not in (refused or {})], known, str(self))

    def refusal(self, key: str, remedy: str) -> ProvisionError:
        return ProvisionError(f"{self}: {key} decides what is installed, and cannot be obeyed. {remedy}")
