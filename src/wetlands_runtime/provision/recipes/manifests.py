"""TOML manifests: a pyproject.toml's dependencies, and a Pixi workspace's dependencies and activation.

Only what the project needs is installed, not the project itself: that is what `local` is for.
"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

from ..errors import ProvisionError, as_list, check_keys, unknown
from . import entries
from .text import read_text

Table = dict[str, Any]

# Pixi's names for groups of platforms, in ours.
_TARGETS = {"unix": ["linux", "mac"], "osx": ["mac"], "macos": ["mac"], "win": ["windows"]}
_SOURCE_KEYS = ("version", "extras", "path", "editable", "url", "git", "rev", "tag", "branch", "subdirectory")
_PROJECT_KEYS = (
    *("dependencies", "requires-python", "optional-dependencies", "name", "version", "description", "readme"),
    *("license", "license-files", "authors", "maintainers", "keywords", "classifiers", "urls", "scripts"),
    *("gui-scripts", "entry-points", "dynamic", "import-names", "import-namespaces"),
)


def read(path: Path) -> Table:
    document = _load(path)
    found: Table = {"pip": [], "conda": [], "local": []}
    pixi = _pixi_part(document, path)
    if pixi is not document:
        _add_project(found, document, path, is_required=not pixi)
    if pixi:
        _add_pixi(found, pixi, path)
    return found


def pixi_activation(workspace: Path, environment: str) -> tuple[list[Path], dict[str, str]]:
    """The scripts and variables that a workspace's manifest adds to one of its environments."""
    path = next(filter(Path.is_file, (workspace / "pixi.toml", workspace / "pyproject.toml")), None)
    if path is None:
        return [], {}
    pixi = _pixi_part(_load(path), path)
    listed = _table(pixi, path, "environments").get(environment, [])
    choice = listed if isinstance(listed, dict) else {"features": listed}
    features = [] if choice.get("no-default-feature") else [pixi]
    features += [_table(pixi, path, "feature", name) for name in reversed(choice.get("features", []))]
    scripts: list[Path] = []
    variables: dict[str, str] = {}
    for feature in features:
        own: list[str] = []
        for platforms, part in _by_target(feature, path):
            if entries.this_platform().intersection(platforms):
                activation = _table(part, path, "activation")
                own = activation.get("scripts", own)  # a target's scripts replace the general ones
                variables.update({k: str(v) for k, v in _table(activation, path, "env").items()})
        scripts += [workspace / script for script in own]
    return scripts, variables


def _load(path: Path) -> Table:
    if sys.version_info >= (3, 11):
        import tomllib
    else:
        import tomli as tomllib
    try:
        return dict(tomllib.loads(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise ProvisionError(f"{path} is not valid TOML: {error}") from None


def _table(table: Table, path: Path, *keys: str) -> Table:
    for key in keys:
        table = table.get(key, {})
        if not isinstance(table, dict):
            raise ProvisionError(f"{path}: {key} must be a table, not {type(table).__name__}.")
    return table


def _pixi_part(document: Table, path: Path) -> Table:
    is_pixi_toml = path.name == "pixi.toml" or "workspace" in document
    return document if is_pixi_toml else _table(document, path, "tool", "pixi")


def _add_project(found: Table, document: Table, path: Path, *, is_required: bool) -> None:
    project = _table(document, path, "project")
    check_keys(project, _PROJECT_KEYS, f"{path}, [project]")
    is_elsewhere = "dependencies" in project.get("dynamic", ()) or (
        "dependencies" not in project and _table(document, path, "tool", "poetry", "dependencies")
    )
    if is_elsewhere or (is_required and not project):
        raise ProvisionError(
            f"{path} does not list its dependencies under [project]. To install the project with all that it "
            f"needs, give {{'local': [{{'path': {str(path.parent)!r}}}]}}."
        )
    found["python"] = project.get("requires-python")
    uv = _table(document, path, "tool", "uv")
    found["constraints"] = uv.get("constraint-dependencies")
    for index in as_list(uv.get("index"), f"{path}: [[tool.uv.index]]"):
        if isinstance(index, dict) and "url" in index and not index.get("explicit"):
            found["pip"].append(f"--{'index' if index.get('default') else 'extra-index'}-url={index['url']}")
    sources = {entries.package_of(k): v for k, v in _table(uv, path, "sources").items()}
    for number, item in enumerate(as_list(project.get("dependencies"), f"{path}: dependencies"), 1):
        where = f"{path}, dependency {number}"
        text = entries.text_of(entries.pip_entry(item, where, path.parent))
        requirement = entries.requirement_of(text)
        source = sources.get(entries.package_of(text))
        if requirement is None or source is None:
            found["pip"].append(text)
        elif isinstance(source, dict):
            # The index may well have a stranger's package of the same name.
            source = {**source, "extras": sorted(requirement.extras)}
            marker = f" ; {requirement.marker}" if requirement.marker else ""
            _add_source(found, requirement.name, source, marker, ["all"], f"{path}, [tool.uv.sources]")
        else:
            raise ProvisionError(f"{where} has several sources in [tool.uv.sources]. Give a dict instead.")


def _by_target(feature: Table, path: Path) -> list[tuple[list[str], Table]]:
    """A feature's general part and its parts for some platforms, the most specific last."""
    names = sorted(_table(feature, path, "target"), key=lambda name: (name != "unix", "-" in name))
    return [(["all"], feature)] + [(_TARGETS.get(n, [n]), _table(feature, path, "target", n)) for n in names]


def _add_pixi(found: Table, pixi: Table, path: Path) -> None:
    workspace = _table(pixi, path, "workspace") or _table(pixi, path, "project")
    channels = as_list(workspace.get("channels"), f"{path}: channels")
    found["channels"] = [each.get("channel") if isinstance(each, dict) else each for each in channels]
    for platforms, part in _by_target(pixi, path):
        for name, value in _table(part, path, "dependencies").items():
            spec = value if isinstance(value, dict) else {"version": value}
            check_keys(spec, ("version", "build", "channel"), f"{path}, dependency {name}")
            source = f"{spec['channel']}::" if "channel" in spec else ""
            text = f"{source}{name} {spec.get('version', '*')} {spec.get('build', '')}"
            found["conda"].append({"name": text, "platforms": platforms, "optional": True})
        for name, value in _table(part, path, "pypi-dependencies").items():
            source_table = value if isinstance(value, dict) else {"version": value}
            _add_source(found, name, source_table, "", platforms, str(path))
    options = _table(pixi, path, "pypi-options")
    check_keys(options, ("index-url", "extra-index-urls"), f"{path}, [pypi-options]")
    found["pip"] += [f"--index-url={options['index-url']}"] if "index-url" in options else []
    found["pip"] += [f"--extra-index-url={url}" for url in options.get("extra-index-urls", [])]


def _add_source(
    found: Table, name: str, source: Table, marker: str, platforms: list[str], where: str
) -> None:
    """Add a pip package given as a table, in the form that uv and Pixi share."""
    for key in source:
        if key not in _SOURCE_KEYS:
            raise unknown(f"(or unsupported) key for {name}:", key, _SOURCE_KEYS, where)
    extras = as_list(source.get("extras"), f"{where}: extras of {name}")
    if "path" in source:
        if entries.this_platform().intersection(platforms):
            editable = source.get("editable", False)
            found["local"].append(
                {"name": name, "path": source["path"], "editable": editable, "extras": extras}
            )
        return
    if "git" in source:
        revision = source.get("rev") or source.get("tag") or source.get("branch")
        tail = f" @ git+{str(source['git']).removeprefix('git+')}" + (f"@{revision}" if revision else "")
    elif "url" in source:
        tail = f" @ {source['url']}"
    else:
        tail = "" if source.get("version", "*") == "*" else str(source["version"])
    if "subdirectory" in source:
        tail += f"#subdirectory={source['subdirectory']}"
    text = f"{name}[{','.join(map(str, extras))}]{tail}{marker}"
    found["pip"].append({"name": text, "platforms": platforms, "optional": True})
