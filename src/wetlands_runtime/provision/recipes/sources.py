"""What a reader has found so far, and the forms of a package and an index that uv and Pixi share."""

from __future__ import annotations

from typing import Any

from . import entries
from .documents import Section, Table

SOURCE_KEYS = ("index", "path", "editable", "url", "git", "rev", "tag", "branch", "subdirectory")


def add(found: Table, key: str, *items: Any) -> None:
    listed = found.setdefault(key, [])
    listed += [item for item in items if item not in listed]


def add_option(found: Table, option: str, values: list[str], section: Section) -> None:
    """Add one of pip's options for each of `values`. A relative path starts at the section's file."""
    add(
        found, "pip", *(entries.pip_entry(f"{option}={v}", str(section), section.path.parent) for v in values)
    )


def add_unisolated(found: Table, names: list[str] | bool) -> None:
    if names is True or found.get("no_build_isolation") is True:
        found["no_build_isolation"] = True
    elif names:
        add(found, "no_build_isolation", *names)


def add_package(
    found: Table,
    key: str,
    name: str,
    source: Section,
    *,
    marker: str = "",
    platforms: list[str] | None = None,
) -> None:
    """Add to the list `key` a pip package whose version, extras and origin are given as a table."""
    base, extras = source.path.parent, source.texts("extras")
    if len(origins := [each for each in ("index", "path", "url", "git") if each in source]) > 1:
        raise source.refusal(origins[1], f"A package has one origin, and this has {origins[0]} too.")
    entry: Table = {"platforms": platforms, "optional": True}
    if "path" in source:
        path = entries.absolute(source.text("path"), base) / source.text("subdirectory", "")
        if key == "pip":
            if entries.this_platform().intersection(platforms or ["all"]):
                local = {
                    "name": name,
                    "path": str(path),
                    "editable": source.flag("editable"),
                    "extras": extras,
                }
                add(found, "local", local | ({"marker": marker} if marker else {}))
            return
        tail = f" @ {path.as_uri()}"
    elif "git" in source:
        revision = source.get("rev") or source.get("tag") or source.get("branch")
        tail = f" @ git+{source.text('git').removeprefix('git+')}" + (f"@{revision}" if revision else "")
    elif "url" in source:
        tail = f" @ {source.text('url')}"
    else:
        tail = "" if source.get("version") == "*" else source.text("version", "")
        if "index" in source:
            entry["index"] = source.text("index")
    if "subdirectory" in source and "path" not in source:
        tail += f"#subdirectory={source.text('subdirectory')}"
    entry["name"] = f"{name}[{','.join(extras)}]{tail}" + (f" ; {marker}" if marker else "")
    add(found, key, entries.pip_entry(entry, str(source), base))
