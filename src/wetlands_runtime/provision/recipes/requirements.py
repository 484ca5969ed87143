"""pip's requirements format, in a requirements.txt or in the pip list of an environment.yml.

A relative path starts at the file that holds it.
"""

from __future__ import annotations

import contextlib
import os
import re
from pathlib import Path
from typing import Any

from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from ..errors import ProvisionError
from . import entries
from .documents import Section
from .settings import INDEX_STRATEGIES, one_of
from .text import read_text

_INCLUDES = {"-r": "pip", "--requirement": "pip", "-c": "constraints", "--constraint": "constraints"}
_PATH = re.compile(r"(?P<path>.*?)(?:#egg=(?P<name>[\w.-]+))?(?:\[(?P<extras>[\w\s,.-]*)\])?")
_BUILD_SETTING = re.compile(r"""\s+(?:--config-settings?[=\s]|-C)\s*((?:"[^"]*"|'[^']*'|\S)+)""")
_ARCHIVES = (".whl", ".tar.gz", ".zip")


def read(path: Path) -> dict[str, Any]:
    found: dict[str, Any] = {}
    _add_file(found, (path,), "pip")
    return found


def add_line(found: dict[str, Any], line: str, where: str, files: tuple[Path, ...], key: str = "pip") -> None:
    """Add what one line asks for to `found`. `files` is the chain of includes that ends at the line's own."""
    base = files[-1].parent
    line = re.sub(r"^(--editable[=\s]|-e)\s*", "-e ", line)
    is_options = line.startswith("-") and not line.startswith("-e ")
    if is_options and len(options := re.split(r"\s+(?=--[a-z]|-[ifrc]\s)", line)) > 1:
        for each in options:
            add_line(found, each, where, files, key)
        return
    line = _expanded(line if is_options else _take_build_settings(found, line, where), where)
    *apart, entry = entries.with_options_apart(line.removeprefix("-e "))
    for each in apart:
        add_line(found, str(each), where, files, key)
    if isinstance(entry, dict):
        line = "-e " * line.startswith("-e ") + entry["name"]
    option, value = entries.split_option(line) if line.startswith("-") else ("", line)
    if option in _INCLUDES:
        value = entries.expanded(value, where) if value.startswith(("file:", "${")) else value
        if entries.URL.match(value) and not value.startswith("file:"):
            raise ProvisionError(f"{where}: {value} is not a local file. Download it and name the copy.")
        included = entries.local_file(value, base)
        if not included.is_file():
            raise ProvisionError(
                f"{where}: there is no file {included}. Correct the path or remove the line."
            )
        if included.resolve() in map(Path.resolve, files):
            raise ProvisionError(f"{where}: {included} includes itself. Remove this line.")
        _add_file(found, (*files, included), key if key == "constraints" else _INCLUDES[option])
    elif option == "-e" or (not option and _is_path(line)):
        if key == "constraints":
            raise ProvisionError(
                f"{where}: a constraint only limits versions. Move {line!r} to the requirements."
            )
        if entries.URL.match(value) and not value.startswith("file:"):
            # A repository: there is no folder of the user's to edit, so it is installed as it is.
            found.setdefault(key, []).append(entries.pip_entry(value, where, base))
        else:
            if isinstance(entry, dict) and "dependencies" in entry:
                raise ProvisionError(
                    f"{where}: before --no-deps, name the package: 'NAME @ {value} --no-deps'."
                )
            found.setdefault("local", []).append(_local(value, bool(option), where, base))
    elif option == "--no-build-isolation" and not value:
        found["no_build_isolation"] = True
    elif option == "--index-strategy":
        found["index_strategy"] = one_of(value, INDEX_STRATEGIES, where)
    elif option != "--use-feature":  # previews of pip's own workings
        given = entry if isinstance(entry, dict) else line
        found.setdefault("pip" if option else key, []).append(entries.pip_entry(given, where, base))


def local_line(local: dict[str, Any]) -> str:
    """A local entry as a line of a requirements file."""
    path = Path(local["path"])
    if not path.exists():
        raise ProvisionError(f"the local package {path} does not exist. Give its folder, wheel or archive.")
    extras = f"[{','.join(local['extras'])}]" if "extras" in local else ""
    flag = "-e " if local["editable"] else ""
    marker = f" ; {local['marker']}" if "marker" in local else ""
    if "name" in local and ("#" in str(path) or marker or not flag):
        return f"{flag}{local['name']}{extras} @ {path.as_uri()}{marker}"
    if "#" in str(path):
        raise ProvisionError(f"uv can install {path}, with its '#', only by name. Add 'name' to its entry.")
    return flag + path.as_uri() + extras + marker


def local_name(local: dict[str, Any]) -> str | None:
    """The package of a local entry, if that can be told without running its build."""
    path, name = Path(local["path"]), local.get("name")
    if not name and (archive := re.match(r"(.+?)-\d", path.name)) and path.name.endswith(_ARCHIVES):
        name = archive[1]
    elif not name and os.path.isfile(path / "pyproject.toml"):
        with contextlib.suppress(ProvisionError):  # uv will explain
            name = Section.of(path / "pyproject.toml").table("project").text("name", "")
    return canonicalize_name(name) if name else None


def _expanded(line: str, where: str) -> str:
    """`line` with its variables filled in, except in an address. They may be secrets, so those wait."""
    if "://" in line or re.match(r"(-[if]|--[\w-]*(url|links))?[=\s]*\$\{|[^;]*@\s*\$\{", line):
        return line
    return entries.expanded(line, where)


def _take_build_settings(found: dict[str, Any], line: str, where: str) -> str:
    """Move a requirement's own `--config-settings` to the recipe, and return the rest of its line."""
    if old := re.search(r"\s(--(?:global|install)-option)", line):
        raise ProvisionError(
            f"{where}: {old[1]} is for setup.py, which uv does not run. Use --config-settings."
        )
    rest = _BUILD_SETTING.sub("", line)
    for match in _BUILD_SETTING.finditer(line):
        named = re.match(r"([\w.-]+)\s*(?:$|[\[=<>!~@;(])", rest)
        name = canonicalize_name(named[1]) if named and named[1][0].isalnum() else None
        key, equals, value = re.sub("[\"']", "", match[1]).partition("=")
        if name is None or not equals:
            raise ProvisionError(f"{where}: write --config-settings KEY=VALUE after a package's name.")
        table = found.setdefault("uv", {}).setdefault("config-settings-package", {}).setdefault(name, {})
        before = table.get(key)
        table[key] = value if before is None else [*([before] if isinstance(before, str) else before), value]
    return rest


def _add_file(found: dict[str, Any], files: tuple[Path, ...], key: str) -> None:
    text = read_text(files[-1])
    if re.search(r"^(@EXPLICIT|# \$ conda create)", text, re.MULTILINE):
        raise ProvisionError(
            f"{files[-1]} is conda's package list, not pip's. Give `conda env export`'s file."
        )
    pending = ""
    for number, line in enumerate([*text.split("\n"), ""], 1):
        pending += re.split(r"(?:^|\s)#", line)[0].rstrip()
        if pending.endswith("\\"):
            pending = pending[:-1]
            continue
        if pending.strip():
            add_line(found, pending.strip(), f"{files[-1]}, line {number}", files, key)
        pending = ""


def _is_path(line: str) -> bool:
    if entries.URL.match(line) or line.startswith("file:"):
        return line.startswith("file:")
    first = line.split()[0]
    try:
        return Requirement(line).name.endswith(_ARCHIVES)
    except InvalidRequirement:
        return (
            first.startswith((".", "~"))
            or bool(re.match(r"[^@;=<>]*[/\\]", first))
            or line.endswith(_ARCHIVES)
        )


def _local(text: str, editable: bool, where: str, base: Path) -> dict[str, Any]:
    text, *marker = re.split(r"\s*;\s*(?=[\w(].*['\"])", text, maxsplit=1)
    match = _PATH.fullmatch(text)
    assert match is not None
    path = entries.path_of(match["path"]) if text.startswith("file:") else match["path"]
    if not path or not entries.absolute(path, base).exists():
        raise ProvisionError(f"{where}: there is no folder or file {text!r} in {base}. Correct the path.")
    table = {"path": path, "editable": editable, "extras": re.findall(r"[\w.-]+", match["extras"] or "")}
    table |= {"marker": marker[0]} if marker else {}
    return entries.local_entry(table | ({"name": match["name"]} if match["name"] else {}), where, base)
