"""What one environment of a Pixi manifest installs, and from where."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from packaging.utils import canonicalize_name

from ..errors import ProvisionError
from . import entries
from .documents import Section, Table
from .pixi_environment import PixiEnvironment
from .settings import CHANNEL_PRIORITIES, INDEX_STRATEGIES, cutoff, one_of
from .sources import SOURCE_KEYS, add, add_option, add_package, add_unisolated

_CONDA_TABLES = ("dependencies", "host-dependencies", "build-dependencies")
_TARGET_KEYS = (*_CONDA_TABLES, "pypi-dependencies", "constraints", "activation", "tasks")
_FEATURE_KEYS = (
    *_TARGET_KEYS,
    *("target", "pypi-options", "system-requirements", "channels", "platforms"),
    *("channel-priority", "solve-strategy"),
)
_TOP_KEYS = (
    "workspace",
    "project",
    "feature",
    "environments",
    "pypi-exclude-newer",
    "package",
    "tool",
    "$schema",
)
_WORKSPACE_KEYS = (
    *("channels", "platforms", "channel-priority", "solve-strategy", "pypi-options", "dependencies"),
    *("exclude-newer", "pypi-exclude-newer", "name", "version", "description", "authors", "license"),
    *("license-file", "readme", "homepage", "repository", "documentation", "preview", "requires-pixi"),
    *("conda-pypi-map", "build-variants", "build-variants-files", "target"),
)
_PYPI_OPTIONS = (
    *("index-url", "extra-index-urls", "find-links", "index-strategy", "no-build-isolation", "no-build"),
    *("no-binary", "dependency-overrides", "prerelease-mode", "skip-wheel-filename-check"),
)
_SPEC_FIELDS = {"build-number": "build_number", "file-name": "fn"} | {
    key: key for key in ("subdir", "md5", "sha256", "license")
}
_USE_PIXI = "Install the workspace with Pixi, and load() it."
# Pixi's names for groups of platforms and for virtual packages, in ours.
_TARGETS = {"all": ["all"], "unix": ["linux", "mac"], "linux": ["linux"], "osx": ["mac"], "win": ["windows"]}
_TARGETS["macos"] = ["mac"]
_VIRTUAL = {"libc": "glibc", "macos": "osx", "windows": "win"} | {
    key: key for key in ("cuda", "glibc", "linux", "osx", "win", "archspec")
}


def add_environment(found: Table, environment: PixiEnvironment) -> None:
    _check(environment)
    add_pypi_options(found, environment)
    found["channels"] = _channels(environment)
    found["activation"], found["pixi"] = environment.activation(), environment.own_variables()
    _add_solver_settings(found, environment)
    add(found, "conda", *_conda_entries(environment, _CONDA_TABLES))
    add(found, "conda_constraints", *_conda_entries(environment, ("constraints",)))
    for name, spec, platforms in _packages(environment, ("pypi-dependencies",)):
        spec.check((*SOURCE_KEYS, "version", "extras", "env-markers"))
        add_package(found, "pip", name, spec, marker=spec.text("env-markers", ""), platforms=platforms)
    for other in environment.solved_with():
        if other.platforms_here() or not any("platforms" in feature for feature in other.features):
            _add_solved_with(found, other)


def editable_packages(environment: PixiEnvironment) -> set[str]:
    listed = _packages(environment, ("pypi-dependencies",))
    return {canonicalize_name(name) for name, spec, _ in listed if spec.flag("editable")}


def add_pypi_options(found: Table, environment: PixiEnvironment) -> None:
    own = [feature.table("pypi-options") for feature in environment.features]
    shared = environment.workspace.table("pypi-options")
    overridden: dict[str, Section] = {}
    for options in (*own, shared):
        options.check(_PYPI_OPTIONS)
        add_option(found, "--extra-index-url", options.texts("extra-index-urls"), options)
        for link in options.items("find-links", "path"):
            link.check(("path", "url"))
            add_option(found, "--find-links", [link.text("url", link.get("path"))], link)
        for key, option in (("no-build", "--only-binary"), ("no-binary", "--no-binary")):
            names = _all_or_some(options, key)
            add_option(found, option, names if isinstance(names, list) else [":all:"] * names, options)
        add_unisolated(found, _all_or_some(options, "no-build-isolation"))
        overrides = options.table("dependency-overrides")
        for name, value in overrides.values.items():
            overridden.setdefault(canonicalize_name(name), overrides.item(name, value, "version"))
    for name, spec in overridden.items():
        spec.check((*SOURCE_KEYS, "version", "extras"))
        add_package(found, "overrides", name, spec)
    if section := _deciding("index-url", own, shared):
        add_option(found, "--index-url", [section.text("index-url")], section)
    if section := _deciding("index-strategy", own, shared):
        found["index_strategy"] = one_of(section.get("index-strategy"), INDEX_STRATEGIES, str(section))
    if section := _deciding("prerelease-mode", own, shared):
        found.setdefault("uv", {})["prerelease"] = section.text("prerelease-mode")


def _check(environment: PixiEnvironment) -> None:
    pixi, workspace = environment.pixi, environment.workspace
    top_remedy = f"Pin those packages' versions instead. Or: {_USE_PIXI}"
    pixi.check((*_FEATURE_KEYS, *_TOP_KEYS), {"dev": _USE_PIXI, "exclude-newer": top_remedy})
    workspace.check(_WORKSPACE_KEYS, {"s3-options": "Remove it, and set AWS's own variables."})
    for feature in environment.features:
        if feature is not pixi:
            feature.check(_FEATURE_KEYS, {"dev": _USE_PIXI})
        for _, part in environment.targets(feature)[1:]:
            part.check(_TARGET_KEYS, {"dev": _USE_PIXI})
    environment.check_platform()


def _all_or_some(options: Section, key: str) -> list[str] | bool:
    return options.flag(key) if isinstance(options.get(key), bool) else options.texts(key)


def _deciding(key: str, features: list[Section], shared: Section) -> Section | None:
    """The section that gives `key` its one value: a feature's, or else the workspace's."""
    giving = [section for section in features if key in section]
    for other in giving[1:]:
        if other.get(key) != giving[0].get(key):
            raise ProvisionError(f"{other}: {key} differs from that in {giving[0]}. Keep one of them.")
    return giving[0] if giving else shared if key in shared else None


def _channels(environment: PixiEnvironment) -> list[str]:
    sections = [each if "channels" in each else environment.workspace for each in environment.features]
    listed = [
        c for section in sections or [environment.workspace] for c in section.items("channels", "channel")
    ]
    for channel in listed:
        channel.check(("channel", "priority"), {"exclude-newer": "Give one date for the whole workspace."})
        if not isinstance(channel.get("priority", 0), int):
            raise ProvisionError(
                f"{channel}: priority must be a whole number, not {channel.get('priority')!r}."
            )
    listed.sort(key=lambda channel: -channel.get("priority", 0))
    return list(dict.fromkeys(channel.text("channel") for channel in listed))


def _add_solver_settings(found: Table, environment: PixiEnvironment) -> None:
    workspace = environment.workspace
    if section := _deciding("channel-priority", environment.features, workspace):
        priority = one_of(section.get("channel-priority"), CHANNEL_PRIORITIES, f"{section}: channel-priority")
        found["channel_priority"] = None if priority == "strict" else priority
    rattler = found["rattler"] = {"virtual_packages": _virtual_packages(environment)}
    if section := next((s for s in (*environment.features, workspace) if "solve-strategy" in s), None):
        rattler["strategy"] = section.get("solve-strategy")
    uv = found.setdefault("uv", {})
    for key in ("exclude-newer", "pypi-exclude-newer"):
        if key in workspace:
            uv["exclude-newer"] = text = str(workspace.get(key))
            cutoff(text, f"{workspace}: {key}")
    rattler["exclude_newer"] = workspace.get("exclude-newer")
    if dates := environment.pixi.table("pypi-exclude-newer"):
        uv["exclude-newer-package"] = dates.values


def _virtual_packages(environment: PixiEnvironment) -> Any:
    """What the solver is to assume of the machine. Of several versions the highest counts."""
    versions: dict[str, list[str]] = {}
    tables = [feature.table("system-requirements") for feature in environment.features]
    for table in (*tables, *environment.platforms_here()):
        table.check((*_VIRTUAL, "unix", "name", "platform"))
        for key in table.values.keys() & _VIRTUAL:
            details = table.item(key, table.get(key), "version")
            details.check(("version", "family", "driver", "arch"))
            if details.get("family", "glibc") != "glibc":
                raise details.refusal("family", "Remove it: conda's packages need glibc.")
            versions.setdefault(_VIRTUAL[key], []).append(str(details.get("version", details.get("driver"))))
            if "arch" in details:
                versions.setdefault("cuda_arch", []).append(str(details.get("arch")))
    return {
        name: max(listed, key=lambda text: [part.zfill(8) for part in text.split(".")])
        for name, listed in sorted(versions.items())
    }


def _packages(
    environment: PixiEnvironment, tables: tuple[str, ...]
) -> Iterator[tuple[str, Section, list[str]]]:
    """Each package's name, table and platforms. Features add up, but within one a target overrules."""
    for feature in environment.features:
        listed = [
            (target, name, part.table(key).item(name, value, "version"))
            for target, part in environment.targets(feature)
            for key in tables
            for name, value in part.table(key).values.items()
        ]
        for at, (target, name, spec) in enumerate(listed):
            whole = environment.subdirs(target)
            rivals = [
                environment.subdirs(t) for t, other, _ in listed[at + 1 :] if other.lower() == name.lower()
            ]
            if left := whole.difference(*rivals):
                yield name, spec, _TARGETS[target] if left == whole and target in _TARGETS else sorted(left)


def _conda_entries(environment: PixiEnvironment, tables: tuple[str, ...]) -> Iterator[entries.Entry]:
    for name, spec, platforms in _packages(environment, tables):
        if spec.flag("workspace"):
            shared = environment.workspace.table("dependencies")
            if name not in shared:
                raise ProvisionError(f"{spec}: {shared} has no {name}. Add it there.")
            spec = spec.item(
                name, {**shared.item(name, shared.get(name), "version").values, **spec.values}, ""
            )
        refused = dict.fromkeys(("path", "git", "url", "extras", "flags", "when"), _USE_PIXI)
        if not entries.this_platform().intersection(platforms) and spec.values.keys() & refused:
            continue
        spec.check(("version", "build", "channel", "workspace", *_SPEC_FIELDS), refused)
        source = f"{spec.text('channel')}::" if "channel" in spec else ""
        fields = [f'{field}="{spec.get(key)}"' for key, field in _SPEC_FIELDS.items() if key in spec]
        text = f"{source}{name} {spec.text('version', '*')} {spec.text('build', '')}".strip()
        entry = {"name": text + (f"[{','.join(fields)}]" if fields else ""), "platforms": platforms}
        yield entries.conda_entry({**entry, "optional": True}, str(spec), spec.path.parent)


def _add_solved_with(found: Table, other: PixiEnvironment) -> None:
    """Let another environment of the solve group limit the versions, without adding its packages."""
    theirs = [entry for entry in _conda_entries(other, _CONDA_TABLES) if entry not in found["conda"]]
    add(found, "conda_solved_with", *theirs)
    add(found, "conda_constraints", *_conda_entries(other, ("constraints",)))
    found["channels"] = list(dict.fromkeys(found["channels"] + _channels(other)))
    limits: Table = {}
    for name, spec, platforms in _packages(other, ("pypi-dependencies",)):
        if spec.get("version", "*") != "*":
            version = spec.item(name, spec.get("version"), "version")
            add_package(
                limits, "pip", name, version, marker=spec.text("env-markers", ""), platforms=platforms
            )
    add(
        found, "constraints", *(entry for entry in limits.get("pip", []) if entry not in found.get("pip", []))
    )
