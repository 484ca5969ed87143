"""What an environment holds: whether that meets a recipe, and the recipe that pins it."""

from __future__ import annotations

import json
import re
import site
from collections.abc import Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from packaging.requirements import InvalidRequirement, Requirement
from packaging.tags import parse_tag
from packaging.utils import canonicalize_name
from packaging.version import InvalidVersion

from ..errors import ProvisionError
from ..prefix import Prefix
from ..recipes import entries
from ..recipes.documents import Table
from ..recipes.recipe import Recipe, python_range, uses_conda
from . import conda
from .activation import deactivated
from .interpreters import host_version
from .process import call

_ASK = r"import json,site,sys; print('\nanswer:', json.dumps([sys.version_info[:3], site.getsitepackages()]))"
_KEPT_IN_PINS = (
    *("commands", "variables", "activation", "index_strategy", "indexes", "no_build_isolation", "uv"),
    *("channel_priority", "rattler", "pixi"),
)


class Inventory:
    """The Python version and the packages of one prefix, as its workers will see them."""

    def __init__(self, prefix: Prefix) -> None:
        self._prefix = prefix
        if prefix.is_host:
            # Not sys.path: workers do not inherit PYTHONPATH or what the program has added.
            user = [site.getusersitepackages()] if site.ENABLE_USER_SITE else []
            self.python, folders = host_version(), user + site.getsitepackages()
        else:
            self.python, folders = _ask(prefix)
        self.minor = self.python.rpartition(".")[0]
        self.packages: dict[str, metadata.Distribution] = {}
        for package in metadata.distributions(path=folders):
            if (package.read_text("METADATA") or package.read_text("PKG-INFO")) and package.name:
                self.packages.setdefault(canonicalize_name(package.name), package)

    def satisfies(self, recipe: Recipe) -> bool:
        """Whether the recipe asks for nothing more. What cannot be verified counts as missing."""
        if any("index" in table for table in entries.tables_here(recipe.get("pip", []))):
            return False
        checkable = {"python", "pip", "conda", "channels", "pixi"}
        if recipe.keys() - checkable or self.python not in python_range(recipe):
            return False
        if uses_conda(recipe) and not conda.satisfies(self._prefix, recipe):
            return False
        whole, alone = entries.select(recipe.get("pip", []))
        for text in whole + alone:
            requirement = entries.requirement_of(text)
            if requirement is None or requirement.url or not self._meets(requirement, "", set()):
                return False
        return True

    def pinned(self, recipe: Recipe, locked: Sequence[Table] = (), *, only_needed: bool = False) -> Recipe:
        """`recipe` with every package at its installed version, or only those that it needs.

        A package that came from an index of its own, or from one of the `locked` files, keeps that origin.
        """
        pins: Recipe = {"python": self.python, "pip": [], "local": []}
        has_conda = self._prefix.is_conda and (uses_conda(recipe) or not only_needed)
        if has_conda:
            pins.update(conda.pinned(self._prefix, recipe))
        tables = entries.tables_here(recipe.get("pip", []))
        pins["pip"] += [
            t["name"] for t in tables if t["name"].startswith("-") and t["name"] != "--require-hashes"
        ]
        tied = [t for t in tables + entries.tables_here(recipe.get("overrides", [])) if "index" in t]
        indexes = {
            entries.package_of(t): t["index"]
            for t in tied
            if self.applies(Requirement(t["name"].partition(" --hash")[0]))
        }
        owned = conda.python_packages(self._prefix) if has_conda else set()
        names = self._needed_by(recipe) if only_needed else self.packages
        for name, package in sorted(self.packages.items()):
            if name not in names or (name, package.version) in owned:
                continue
            origin = json.loads(package.read_text("direct_url.json") or "{}")
            if (package.read_text("INSTALLER") or "").strip() == "conda":
                origin = {}  # it names a folder on the machine that built the conda package
            if origin.get("url", "").startswith("file:") and "vcs_info" not in origin:
                editable = origin.get("dir_info", {}).get("editable", False)
                pins["local"].append(
                    {"name": name, "path": entries.path_of(origin["url"]), "editable": editable}
                )
                continue
            pin: Table = {"name": f"{name} @ {_address(origin)}" if origin else f"{name}=={package.version}"}
            if not origin:
                pin |= {"index": indexes[name]} if name in indexes else _locked_origin(name, package, locked)
            if not self._needs_met(package, "", set()):
                pin["dependencies"] = False
            pins["pip"].append(pin if len(pin) > 1 else pin["name"])
        pins.update({key: recipe.get(key) for key in _KEPT_IN_PINS})
        return {key: value for key, value in pins.items() if value}

    def _needed_by(self, recipe: Recipe) -> set[str]:
        whole, alone = (
            [*filter(None, map(entries.requirement_of, texts))]
            for texts in entries.select(recipe.get("pip", []))
        )
        seen: set[tuple[str, str]] = set()
        waiting = [(requirement, "") for requirement in whole]
        while waiting:
            requirement, extra = waiting.pop()
            name = canonicalize_name(requirement.name)
            if name in self.packages and self.applies(requirement, extra):
                for wanted in {"", *requirement.extras}:
                    if (name, wanted) not in seen:
                        seen.add((name, wanted))
                        waiting += [
                            (Requirement(text), wanted) for text in self.packages[name].requires or []
                        ]
        return {name for name, _ in seen} | {canonicalize_name(requirement.name) for requirement in alone}

    def applies(self, requirement: Requirement, extra: str = "") -> bool:
        markers = {"extra": extra, "python_version": self.minor, "python_full_version": self.python}
        return requirement.marker is None or requirement.marker.evaluate(markers)

    def _meets(self, requirement: Requirement, extra: str, seen: set[tuple[str, str]]) -> bool:
        if not self.applies(requirement, extra):
            return True
        name = canonicalize_name(requirement.name)
        package = self.packages.get(name)
        if package is None or not requirement.specifier.contains(package.version, prereleases=True):
            return False
        offered = {canonicalize_name(word) for word in package.metadata.get_all("Provides-Extra", [])}
        for wanted in map(canonicalize_name, requirement.extras):
            if (name, wanted) not in seen:
                seen.add((name, wanted))
                if wanted not in offered or not self._needs_met(package, wanted, seen):
                    return False
        return True

    def _needs_met(self, package: metadata.Distribution, extra: str, seen: set[tuple[str, str]]) -> bool:
        try:
            return all(self._meets(Requirement(text), extra, seen) for text in package.requires or [])
        except (InvalidRequirement, InvalidVersion):
            return False


def installed_from(prefix: Prefix, lines: Sequence[str]) -> list[str]:
    """The packages in `prefix` that were copied from a path which one of these requirements names."""
    paths = {entries.path_of(url) for line in lines for url in re.findall(r"file:[^\s\[]+", line)}
    found = []
    for package in metadata.distributions(path=[*map(str, prefix.site_folders)]) if paths else ():
        origin = json.loads(package.read_text("direct_url.json") or "{}")
        if origin.get("url", "").startswith("file:") and entries.path_of(origin["url"]) in paths:
            found.append(package.name)
    return found


def _locked_origin(name: str, package: metadata.Distribution, locked: Sequence[Table]) -> Table:
    """What a pin needs to fetch the same as a lock did: the index, or else the file."""
    listed = next((p for p in locked if (p.get("name"), p.get("version")) == (name, package.version)), {})
    if "index" in listed:
        return {} if listed["index"].rstrip("/") == "https://pypi.org/simple" else {"index": listed["index"]}
    tags = set(re.findall(r"(?m)^Tag: (\S+)", package.read_text("WHEEL") or ""))
    for file in filter(None, (*listed.get("wheels", []), listed.get("sdist"))):
        url = file.get("url") or Path(file["path"]).as_uri()
        wheel = re.search(r"-([^-]+-[^-]+-[^-]+)\.whl", url.rpartition("/")[2])
        if wheel is None or tags.intersection(map(str, parse_tag(wheel[1]))):
            return {"name": f"{name} @ {url}"}
    return {}


def _address(origin: dict[str, Any]) -> str:
    vcs = origin.get("vcs_info")
    url = f"{vcs['vcs']}+{origin['url']}@{vcs['commit_id']}" if vcs else origin["url"]
    return str(url) + (f"#subdirectory={origin['subdirectory']}" if origin.get("subdirectory") else "")


def _ask(prefix: Prefix) -> tuple[str, list[str]]:
    try:
        status, lines = call([prefix.python, "-I", "-c", _ASK], deactivated(prefix))
    except OSError as error:
        raise ProvisionError(f"{prefix.python} does not start: {error}") from error
    answers = [line.removeprefix("answer:") for line in lines if line.startswith("answer:")]
    if status or not answers:
        raise ProvisionError("\n".join([f"{prefix.python} does not start:", *lines[-50:]]))
    version, folders = json.loads(answers[-1])
    return ".".join(map(str, version)), folders
