"""Dependency files: from a path to the dict that a user could have written instead.

A file is read in full here, never handed to a tool, so that the recipe stands without the file and
an edit to it is noticed.
"""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from ..errors import ProvisionError, as_list, check_keys, unknown
from . import entries, manifests, requirements
from .text import read_text

_YAML_KEYS = ("dependencies", "channels", "variables", "name", "prefix", "platforms", "category")


def read(path: Path) -> object:
    readers = {
        ".txt": requirements.read,
        ".in": requirements.read,
        ".yml": _environment_yml,
        ".yaml": _environment_yml,
        ".toml": manifests.read,
        ".json": _export,
    }
    if not path.is_file():
        raise _not_a_file(path)
    if path.suffix.lower() not in readers:
        raise unknown("kind of dependency file", path.suffix, readers, str(path))
    return readers[path.suffix.lower()](path)


def _not_a_file(path: Path) -> ProvisionError:
    import difflib

    if path.is_dir():
        return ProvisionError(
            f"{path} is a folder. Give its requirements.txt, environment.yml or pyproject.toml, "
            "or use load() if it is an environment."
        )
    near = difflib.get_close_matches(path.name, [other.name for other in path.parent.glob("*")], 1, 0.75)
    remedy = f"Did you mean {near[0]}?" if near else "To name packages, give a dict: {'pip': ['numpy']}."
    return ProvisionError(f"the dependency file {path} does not exist. {remedy}")


def _export(path: Path) -> object:
    try:
        return json.loads(read_text(path))
    except ValueError as error:
        raise ProvisionError(f"{path} is not valid JSON: {error}") from None


def _environment_yml(path: Path) -> dict[str, Any]:
    import yaml

    class Loader(yaml.BaseLoader):  # every value stays text: as a number, 3.10 would be 3.1
        def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
            names = [str(key.value) for key, _ in node.value]
            if twice := [key for at, (key, _) in enumerate(node.value) if names[at] in names[:at]]:
                raise yaml.MarkedYAMLError(None, None, f"{twice[0].value!r} comes twice", twice[0].start_mark)
            return super().construct_mapping(node, deep)

    try:
        lines = [line.rstrip() for line in read_text(path).split("\n")]  # YAML stumbles on a stray tab
        documents = [each for each in yaml.load_all("\n".join(lines), Loader) if each]
    except yaml.YAMLError as error:
        remedy = "\nIndent with spaces, not tabs." if "'\\t'" in str(error) else ""
        raise ProvisionError(f"{path} is not valid YAML: {error}{remedy}") from None
    if len(documents) != 1 or not isinstance(documents[0], dict):
        raise ProvisionError(f"{path} must be one YAML table, with a 'dependencies' list.")
    table = {key: value for key, value in documents[0].items() if value not in ("", "null", "~")}
    check_keys(documents[0], _YAML_KEYS, str(path))
    if "dependencies" not in table:
        raise ProvisionError(
            f"{path} lists no dependencies. Add a 'dependencies' list, with python at least."
        )
    found: dict[str, Any] = {
        "conda": [],
        "channels": table.get("channels"),
        "variables": table.get("variables"),
    }
    for number, item in enumerate(as_list(table["dependencies"], f"{path}: dependencies"), 1):
        where = f"{path}, dependency {number}"
        if isinstance(item, dict):
            if list(item) != ["pip"]:
                raise ProvisionError(
                    f"{where}: {item!r} is neither a package (numpy=1.26) nor a 'pip:' list."
                )
            for line in as_list(item["pip"] or None, f"{where}: pip"):
                requirements.add_line(found, entries.one_line(line, where), f"{path}, pip list", (path,))
        else:
            found["conda"].append(entries.conda_entry(item, where, path.parent))
    return found
