"""The user's settings for pip. uv does not read them, but a pip in an install command does."""

from __future__ import annotations

import configparser
import contextlib
import os
import sys
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

_SECTIONS = ("global", "install")


def values(environ: Mapping[str, str], keys: Collection[str]) -> dict[str, tuple[str, str]]:
    """Those of `keys` that are set for `pip install`, each with the file or variable that decides it."""
    found = {
        key: (file, value)
        for file, section, key, value in _entries(environ)
        if section in _SECTIONS and key in keys
    }
    for key in keys:
        if value := environ.get(name := "PIP_" + key.upper().replace("-", "_")):
            found[key] = name, value
    return found


def write_without(environ: Mapping[str, str], keys: Collection[str], path: Path) -> None:
    """Write a file for PIP_CONFIG_FILE, with all of the user's settings except `keys`."""
    sections: dict[str, dict[str, str]] = {}
    for _, section, key, value in _entries(environ):
        # pip reads the system's files anyway. An empty value overrules theirs, and is then ignored.
        sections.setdefault(section, {})[key] = "" if key in keys else value
    parser = configparser.RawConfigParser()
    parser.read_dict(sections)
    with path.open("w") as file:  # pip reads it in the locale's encoding
        parser.write(file)


def _entries(environ: Mapping[str, str]) -> Iterator[tuple[str, str, str, str]]:
    """The file, section, key and value of each setting, the weakest first."""
    for file in _files(environ):
        parser = configparser.RawConfigParser(strict=False)
        with contextlib.suppress(configparser.Error, UnicodeError):
            parser.read(file, "utf-8-sig")
        for section in sorted(parser.sections(), key=lambda name: name != "global"):
            for key, value in parser.items(section):
                yield file, section, key.replace("_", "-").lstrip("-"), value


def _files(environ: Mapping[str, str]) -> list[str]:
    """The files that pip reads, the weakest first."""
    if (named := environ.get("PIP_CONFIG_FILE", "")) == os.devnull:
        return []
    home = os.path.expanduser("~")
    if sys.platform == "win32":
        name = "pip.ini"
        folders = [f"{top}/pip" for top in (environ.get("PROGRAMDATA"), home, environ.get("APPDATA")) if top]
    else:
        name = "pip.conf"
        folders = [f"{top}/pip" for top in (environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(":")]
        folders += ["/etc", "/Library/Application Support/pip", f"{home}/.pip"]
        folders += [f"{environ.get('XDG_CONFIG_HOME') or home + '/.config'}/pip"]
        folders += [f"{home}/Library/Application Support/pip"]
    return [os.path.join(folder, name) for folder in (*folders, sys.prefix)] + [named]
