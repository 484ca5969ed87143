"""One item of a recipe's `pip`, `conda` or `local` list: checked, and put in its one canonical form.

A canonical entry is JSON, is valid input again, and means the same on any machine: platforms are
judged only at build time, and paths are absolute. No entry holds a line break, so each can be one
line of a requirements file.
"""

from __future__ import annotations

import os
import platform
import re
import sysconfig
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Union

from packaging.markers import InvalidMarker, Marker
from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from ..commands import SYSTEM, SYSTEMS
from ..errors import ProvisionError, as_list, check_keys, unknown

Entry = Union[str, dict[str, Any]]

PLATFORMS = (
    *("linux-64", "linux-aarch64", "linux-arm64", "linux-ppc64le"),
    *("osx-64", "osx-arm64", "win-64", "win-arm64"),
    *SYSTEMS,
    "all",
)
# Wetlands 1 spelt some platforms this way.
_PLATFORM_ALIASES = {"windows-64": "win-64", "windows-arm64": "win-arm64"}
_VALUE_OPTIONS = ("--index-url", "--extra-index-url", "--find-links", "--no-binary", "--only-binary")
_LINE_OPTIONS = (
    *_VALUE_OPTIONS,
    "--trusted-host",
    "--no-index",
    "--pre",
    "--prefer-binary",
    "--require-hashes",
)
_SHORT_OPTIONS = {"-i": "--index-url", "-f": "--find-links"}
_REMEDIES = {
    "--index-strategy": "Use the recipe's key 'index_strategy'.",
    "--no-build-isolation": "Use the recipe's key 'no_build_isolation'.",
    "--no-deps": "Put it after the package that is to come alone: 'NAME --no-deps'.",
    **dict.fromkeys(("-e", "--editable"), "List the folder under the recipe's key 'local'."),
    **dict.fromkeys(("-r", "--requirement"), "Give create() the path of that file."),
    **dict.fromkeys(("-c", "--constraint"), "List that file's lines under the recipe's key 'constraints'."),
    **dict.fromkeys(
        ("-U", "--upgrade", "--force-reinstall", "--no-cache-dir"),
        "Remove it. For a fresh build with the newest versions, pass replace_existing=True.",
    ),
}
_HASHES = re.compile(r"\s+--hash[=\s]\s*(\w+:[0-9a-fA-F]+)")
_TRAILING_OPTION = re.compile(r"\s+(?=--[a-z]|-[a-zA-Z](?:\s|$))")
_CONDA = re.compile(r"(?:(?P<channel>.+)::)?(?P<name>\w[\w.+-]*)(?P<rest>(?:[\s=<>!~\[].*)?)", re.ASCII)
URL = re.compile(r"[a-z][a-z0-9+.-]+://|\$\{", re.IGNORECASE)


def pip_entry(entry: object, where: str, base: Path) -> Entry:
    if not isinstance(entry, Mapping) or entry.get("index") is None:
        return _entry(entry, where, lambda text: _pip_text(text, where, base), "index")
    rest = pip_entry({**entry, "index": None}, where, base)
    requirement = requirement_of(text_of(rest))
    if requirement is None or requirement.url:
        raise ProvisionError(f"{where}: only a package given by name and version can have an 'index'.")
    table = {"name": rest} if isinstance(rest, str) else rest
    return {**table, "index": address(entry["index"], f"{where}['index']", base)}


def with_options_apart(item: object) -> list[object]:
    """The entries that stand for a requirement with options after it, as on pip's command line.

    An index named there is for that package. It is also searched for what the package needs.
    """
    text = item.get("name") if isinstance(item, Mapping) else item
    if not isinstance(text, str) or text.lstrip().startswith("-") or len(text.strip().splitlines()) > 1:
        return [item]
    first, *options = _TRAILING_OPTION.split(_HASHES.sub("", text))
    if not options:
        return [item]
    table = dict(item) if isinstance(item, Mapping) else {}
    table["name"] = " --hash=".join([first, *_HASHES.findall(text)])
    apart: list[object] = []
    for option in options:
        name, value = split_option(option)
        if name == "--no-deps":
            table["dependencies"] = False
        elif name in ("-i", "--index-url") and value:
            if not re.search(r"^[^;]*[@/]", first):
                table["index"] = value
            apart.append(f"--extra-index-url={value}")
        else:
            apart.append(option)
    return [*apart, table]


def conda_entry(entry: object, where: str, base: Path) -> Entry:
    return _entry(entry, where, lambda text: _conda_text(text, where, base))


def local_entry(entry: object, where: str, base: Path) -> dict[str, Any]:
    table = {"path": entry} if isinstance(entry, (str, os.PathLike)) else entry
    if isinstance(table, Mapping):
        check_keys(table, ("name", "path", "editable", "extras", "marker"), where)
    if not isinstance(table, Mapping) or not isinstance(table.get("path"), (str, os.PathLike)):
        raise ProvisionError(f"{where} has no path. Write {{'name': 'mine', 'path': 'src/mine'}}.")
    path = absolute(table["path"], base)
    result: dict[str, Any] = {
        "path": str(path),
        "editable": _flag(table, "editable", not path.is_file(), where),
    }
    words = {"name": [table["name"]] if "name" in table else []}
    words["extras"] = as_list(table.get("extras"), f"{where}['extras']")
    for word in words["name"] + words["extras"]:
        plain_name(word, where)
    if "marker" in table:
        try:
            result["marker"] = str(Marker(one_line(table["marker"], where)))
        except InvalidMarker:
            raise ProvisionError(
                f"{where}: {table['marker']!r} is not a marker, like os_name == 'nt'."
            ) from None
    if words["name"]:
        result["name"] = table["name"]
    if words["extras"]:
        result["extras"] = words["extras"]
    return result


def plain_name(word: object, where: str) -> str:
    if not isinstance(word, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]*", word):
        raise ProvisionError(f"{where}: {word!r} is not a name. Use letters, digits, '.', '_' and '-'.")
    return word


def address(value: object, where: str, base: Path) -> str:
    """An index's address. A folder becomes one."""
    text = one_line(os.fspath(value) if isinstance(value, os.PathLike) else value, where)
    return text if URL.match(text) else local_file(text, base).as_uri()


def channel(value: object, where: str, base: Path) -> str:
    """A channel's name or address. A folder becomes an address."""
    if isinstance(value, os.PathLike):
        return absolute(value, base).as_uri()
    text = one_line(value, where)
    is_folder = text.startswith((".", "~")) or os.path.isabs(text)
    return (absolute(text, base).as_uri() if is_folder else text).rstrip("/")


def absolute(path: str | os.PathLike[str], base: Path) -> Path:
    try:
        return Path(os.path.abspath(base / os.path.expanduser(path)))
    except FileNotFoundError:
        raise ProvisionError(
            f"the working directory is gone, so {path} leads nowhere. Give a whole path."
        ) from None


def local_file(text: str, base: Path) -> Path:
    """What a path or a `file:` address names. As in pip, `file:name` is relative."""
    return absolute(path_of(text) if text.lower().startswith("file:") else text, base)


def path_of(file_url: str) -> str:
    from urllib.parse import urlsplit
    from urllib.request import url2pathname

    parts = urlsplit(file_url)
    server = f"//{parts.netloc}" if parts.netloc not in ("", "localhost") else ""
    return os.path.normpath(server + url2pathname(parts.path))


def expanded(text: str, where: str, *, bare: bool = False) -> str:
    """`text` with the value of each `${NAME}`; with `bare`, also of each `$NAME` that is set, as in conda."""

    def value(match: re.Match[str]) -> str:
        if match[2]:
            return os.environ.get(match[2], match[0]) if bare else match[0]
        if match[1] not in os.environ:
            raise ProvisionError(
                f"{where}: {text!r} needs the variable {match[1]}, which is not set. Set it."
            )
        return re.sub(r"[\r\n]", "", os.environ[match[1]])

    return re.sub(r"\$\{(\w+)\}|\$(\w+)", value, text)


def one_line(value: object, where: str) -> str:
    if not isinstance(value, str) or not value.strip() or not value.strip().replace("\t", " ").isprintable():
        raise ProvisionError(f"{where}: {value!r} is not one line of text. Give one string for each item.")
    return value.strip()


def text_of(entry: Entry) -> str:
    return entry if isinstance(entry, str) else str(entry["name"])


def requirement_of(text: str) -> Requirement | None:
    """The requirement in a canonical pip entry. An option or a bare address has none."""
    return None if text.startswith("-") or URL.match(text) else Requirement(_HASHES.sub("", text))


def package_of(entry: Entry) -> str | None:
    """The normalised name in a pip or local entry, if it has one."""
    requirement = requirement_of(text_of(entry)) if isinstance(entry, str) or "name" in entry else None
    return canonicalize_name(requirement.name) if requirement else None


def conda_parts(text: str) -> tuple[str | None, str, str]:
    """A canonical conda entry's channel, package name and constraint."""
    match = _CONDA.fullmatch(text)
    assert match is not None
    return match["channel"], match["name"].lower(), match["rest"]


def identity(key: str, entry: Entry) -> object:
    """What two entries of the list `key` share if the later one replaces the earlier."""
    if isinstance(entry, dict) and key == "local":
        return entry["path"], entry.get("marker")
    text = text_of(entry)
    platforms = None if isinstance(entry, str) else entry.get("platforms")
    if key.startswith("conda"):
        return conda_parts(text)[1], platforms
    if key == "pip" and text.startswith("--index-url="):
        return "--index-url"
    if key in ("pip", "overrides") and (requirement := requirement_of(text)):
        return canonicalize_name(requirement.name), str(requirement.marker), platforms
    return text


def select(entries: list[Entry]) -> tuple[list[str], list[str]]:
    """The entries for this machine: those that bring their dependencies, and those that come alone."""
    tables = tables_here(entries)
    whole = [table["name"] for table in tables if table.get("dependencies", True)]
    return whole, [table["name"] for table in tables if not table.get("dependencies", True)]


def tables_here(entries: list[Entry]) -> list[dict[str, Any]]:
    """The entries for this machine, each as a dict."""
    here = this_platform()
    tables = []
    for entry in entries:
        table: dict[str, Any] = {"name": entry} if isinstance(entry, str) else entry
        if here.intersection(table.get("platforms", here)):
            tables.append(table)
        elif not table.get("optional"):
            raise ProvisionError(
                f"{table['name']!r} is only for {', '.join(table['platforms'])}, and this machine is "
                f"{max(here, key=len)}. Add this platform to its entry, or 'optional': True to go without it."
            )
    return tables


def this_platform() -> set[str]:
    """Every name that this machine answers to in a `platforms` list."""
    # On Windows, `platform` would start a shell to find out.
    machine = (
        sysconfig.get_platform().rpartition("-")[2] if SYSTEM == "windows" else platform.machine().lower()
    )
    arm = ["aarch64", "arm64"]
    chips = {"x86_64": ["64"], "amd64": ["64"], "aarch64": arm, "arm64": arm}.get(machine, [machine])
    family = {"mac": "osx", "windows": "win"}.get(SYSTEM, SYSTEM)
    return {"all", SYSTEM, *(f"{family}-{chip}" for chip in chips)}


def this_subdir() -> str:
    """conda's name for this machine."""
    names = {name for name in this_platform() if "-" in name} - {"linux-arm64", "osx-aarch64", "win-aarch64"}
    return names.pop()


def _entry(entry: object, where: str, canonical: Callable[[str], str], *other_keys: str) -> Entry:
    if not isinstance(entry, Mapping):
        return canonical(one_line(entry, where))
    check_keys(entry, ("name", "platforms", "optional", "dependencies", *other_keys), where)
    if "name" not in entry:
        raise ProvisionError(f"{where} has no 'name'. Write {{'name': 'numpy>=2', ...}}.")
    result: dict[str, Any] = {"name": canonical(one_line(entry["name"], where))}
    given = entry.get("platforms")
    platforms = [given] if isinstance(given, str) else as_list(given, f"{where}['platforms']")
    platforms = [_PLATFORM_ALIASES.get(str(name), name) for name in platforms]
    for name in platforms:
        if name not in PLATFORMS and name != this_subdir():
            raise unknown("platform", name, PLATFORMS, where)
    optional = _flag(entry, "optional", False, where)
    if platforms and "all" not in platforms:
        result.update(platforms=sorted(map(str, platforms)), optional=optional)
    if not _flag(entry, "dependencies", True, where):
        result["dependencies"] = False
    return result if len(result) > 1 else str(result["name"])


def _flag(table: Mapping[str, object], key: str, default: bool, where: str) -> bool:
    value = table.get(key, default)
    if not isinstance(value, bool):
        raise ProvisionError(f"{where}: {key!r} must be True or False, not {value!r}.")
    return value


def split_option(text: str) -> tuple[str, str]:
    """An option's name and value, from `--name=value`, `--name value` or `-nvalue`."""
    match = re.fullmatch(r"(--[\w-]*|-\w?)[=\s]*(.*)", text, re.DOTALL)
    assert match is not None
    value = match[2]
    return match[1], value[1:-1] if re.fullmatch(r"""(["']).*\1""", value) else value


def _pip_text(text: str, where: str, base: Path) -> str:
    if text.startswith("-"):
        return _pip_option(text, where, base)
    if URL.match(text):
        return text
    spec = _HASHES.sub("", text)
    try:
        requirement = Requirement(spec)
    except InvalidRequirement as error:
        if "::" in spec:
            remedy = "Channels are conda's: move it to 'conda'."
        elif near := re.fullmatch(r"([\w.-]+)(?:\s*=\s*|\s+)(\d[\w.*]*)", spec):
            remedy = f"Did you mean '{near[1]}=={near[2]}'?"
        elif spec.startswith((".", "~")) or os.path.isabs(spec):
            remedy = "A folder or a file goes under 'local'."
        else:
            remedy = "Write it like 'numpy' or 'numpy>=1.24,<2'."
        cause = str(error).splitlines()[0]
        raise ProvisionError(f"{where}: {text!r} is not a pip requirement ({cause}). {remedy}") from None
    if canonicalize_name(requirement.name) == "python":
        raise ProvisionError(f"{where}: pip cannot install Python. Give its version under the key 'python'.")
    if requirement.url and (place := _local_path(requirement.url)):
        requirement.url = absolute(place, base).as_uri()
    return " --hash=".join([str(requirement), *_HASHES.findall(text)])


def _local_path(url: str) -> str | None:
    """The path in `name @ ./folder` or `name @ file:folder`, which uv would look for in another place."""
    path = url.removeprefix("file:")
    return None if URL.match(url) or url.startswith(("git+", "/")) or path.startswith("/") else path


def _pip_option(text: str, where: str, base: Path) -> str:
    name, value = split_option(text)
    name = _SHORT_OPTIONS.get(name, name)
    if name in _REMEDIES:
        raise ProvisionError(f"{where}: {name} cannot stand here. {_REMEDIES[name]}")
    if name not in _LINE_OPTIONS:
        raise unknown("pip option", name, _LINE_OPTIONS, where)
    if bool(value) != (name in _VALUE_OPTIONS or name == "--trusted-host"):
        raise ProvisionError(f"{where}: {name} {'takes no' if value else 'needs a'} value, in {text!r}.")
    if re.fullmatch(r"https?://\S+\s.*", value):
        raise ProvisionError(
            f"{where}: {name} takes one address, in {text!r}. Put each package apart from it."
        )
    if name in _VALUE_OPTIONS[:3]:
        value = address(value, where, base)
    return f"{name}={value}" if value else name


def _conda_text(text: str, where: str, base: Path) -> str:
    match = _CONDA.fullmatch(text)
    if match is None:
        raise ProvisionError(
            f"{where}: {text!r} is not a conda package. Write it like 'numpy', 'numpy=1.26' "
            "or 'bioconda::samtools>=1.20'."
        )
    source = f"{channel(match['channel'], where, base)}::" if match["channel"] else ""
    return source + match["name"].lower() + re.sub(r"\s+", " ", match["rest"])
