"""Runs of `uv pip install`, with a recipe's indexes, limits and settings.

Requirements and addresses reach uv in files, so none can be taken for an option or seen in a process list.
"""

from __future__ import annotations

import functools
import logging
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from ..errors import ProvisionError
from ..prefix import Prefix
from ..recipes import entries
from ..recipes.documents import Table, load_toml, toml_text
from ..recipes.indexes import option_values
from ..recipes.recipe import Recipe
from ..secrets import is_masked, without_masks
from . import uv_install
from .activation import activated
from .host_variables import is_offline
from .inventory import Inventory
from .pip_limits import UsersLimits
from .pip_sources import PipSources
from .progress import report
from .uv import Uv
from .uv_config import UvConfig

# Settings that `uv pip` takes as a file of requirements.
_LISTED_SETTINGS = ("exclude-dependencies", "build-constraint-dependencies")
_NOT_FOUND = re.compile(
    r"not found in|no versions? of|(is|are) available|no (usable )?wheels|failed to (fetch|download)|network",
    re.IGNORECASE,
)


class Wanted(NamedTuple):
    """A line of a requirements file, with the package that it names and the index that it is tied to."""

    line: str
    package: str | None
    index_url: str | None = None

    @classmethod
    def of(cls, table: Table) -> Wanted:
        return cls(without_masks(table["name"]), entries.package_of(table), table.get("index"))


class PipInstaller:
    """An installer of pip packages into one prefix, by the rules of one recipe."""

    def __init__(self, name: str, prefix: Prefix, recipe: Recipe, folder: Path) -> None:
        self._name = name
        self._prefix = prefix
        self._recipe = recipe
        self._names_paths = False  # whether any list that uv has been given names one
        self._check_path()
        # Activated, so that a package built from source finds the environment's compilers.
        config = UvConfig(activated(prefix, recipe))
        self._users_limits = UsersLimits(config)
        self._sources = PipSources(name, recipe, config)
        self._sources.configure(config)
        for option in ("--no-binary", "--only-binary"):
            if option_values(recipe, option):
                config.drop(option[2:])
        config.overrule(self._settings())
        self.uv = Uv(name, config, folder)

    def explain_indexes(self) -> None:
        if self._sources.is_safe_rule_felt:
            report(
                self._name,
                "several indexes: each package comes from the first index that has it (first-index), even if "
                "another has a newer version. If you trust them all, 'index_strategy': 'unsafe-best-match' "
                "gives pip's rule.",
            )
        if is_masked(str(self._recipe.get("pip"))):
            message = (
                "a password in this recipe is masked. Put ${VARIABLE} in its place, or keep it in .netrc."
            )
            report(self._name, message, level=logging.WARNING)

    def install(
        self, step: str, wanted: Sequence[Wanted], flags: Sequence[str], without: Collection[str] = ()
    ) -> None:
        if wanted := [each for each in wanted if each.package not in without]:
            order = [each.package for each in wanted if each.package]
            self.run(step, [*self._arguments(wanted, without), *flags], order)

    def run(
        self,
        step: str,
        arguments: list[str],
        order: Sequence[str],
        *,
        has_paths: bool = False,
        has_folders: bool = False,
    ) -> None:
        """Run a command line that installs, with what is on this machine read again.

        Args:
            step: What the build calls this.
            arguments: `command()`, and what to install.
            order: The packages as they are listed. Of two that ship the same file, the later one wins.
            has_paths: Whether a lock names any package by a path.
            has_folders: Whether it names any by its version that yet lies on this machine.
        """
        has_folders = has_folders or self._sources.has_folders
        try:
            fresh = []
            if has_paths or has_folders or self._names_paths:
                fresh = uv_install.rereading(self.uv, self._prefix, arguments, everything=has_folders)
            lines = uv_install.install_whole(self.uv, self._prefix, step, arguments, fresh, order)
        except ProvisionError as error:
            if not _NOT_FOUND.search(" ".join(str(error).split())):
                raise
            notes = self._sources.unused_by_uv()
            if is_offline():
                notes.append("WETLANDS_OFFLINE is set, so only uv's cache and local folders were searched.")
            raise ProvisionError("\n".join([str(error), *notes])) from None
        for line in lines:
            unknown = re.search(r"Ignoring unknown setting `([\w-]+)", line)
            if unknown and unknown[1] in self._settings():
                raise ProvisionError(
                    f"environment {self._name!r}: {line}. Upgrade uv, or remove that setting."
                )

    def plan(self, wanted: Sequence[Wanted], flags: Sequence[str]) -> list[Wanted] | None:
        """The versions that `install` would add from an index, or None if it would fail."""
        status, lines = self.uv.ask([*self._arguments(wanted, ()), *flags, "--dry-run"])
        pins = filter(None, (re.fullmatch(r" \+ (([\w.-]+)==\S+)", line) for line in lines))
        return None if status else [Wanted(pin[1], canonicalize_name(pin[2])) for pin in pins]

    def command(self) -> list[str]:
        """The start of a command line that installs, with all that says how to fetch and build."""
        flags = ["pip", "install", f"--python={self._prefix.python}"]
        flags += [f"--allow-insecure-host={host}" for host in self._filled_in("--trusted-host")]
        flags += [f"--index-strategy={self._sources.strategy}"] if self._sources.strategy else []
        flags += ["--no-index"] if self._sources.is_no_index else []
        for option in ("--no-binary", "--only-binary"):
            flags += [
                f"{option}={name}" for names in self._filled_in(option) for name in names.split(",") if name
            ]
        limits = self._recipe.get("uv", {}).get("build-constraint-dependencies", [])
        return flags + self._limits("--build-constraints", limits, limits)

    def _arguments(self, wanted: Sequence[Wanted], without: Collection[str]) -> list[str]:
        arguments = self.command()
        arguments += ["--prerelease=allow"] if option_values(self._recipe, "--pre") else []
        arguments += ["--require-hashes"] if option_values(self._recipe, "--require-hashes") else []
        arguments.append(f"--requirements={self._listed('requirements', [each.line for each in wanted])}")
        constraints = entries.select(self._recipe.get("constraints", []))[0]
        # A package with an index or a folder of its own is as decided as one that is given by its address.
        asked = [f"{w.package} @" if w.index_url or "file:" in w.line else w.line for w in wanted]
        asked += self._overrides
        excluded = [*self._recipe.get("uv", {}).get("exclude-dependencies", []), *without]
        arguments += self._limits("--constraints", constraints, asked + constraints)
        arguments += self._limits("--overrides", self._overrides, asked + constraints)
        arguments += self._limits("--excludes", excluded, asked)
        if tied := self._tied(wanted):
            arguments.append(f"--requirements={self._project_with(tied)}")
        return arguments

    def _limits(self, option: str, own: Sequence[str], asked: Sequence[str]) -> list[str]:
        """The recipe's `own` lines for `option`, and those of the user's that what is `asked` leaves open."""
        lines = [*own, *self._users_limits.lines(option, asked)]
        files = [self._listed(option[2:], lines).as_uri()] if lines else []  # uv splits a path at its spaces
        return [f"{option}={file}" for file in files + self._users_limits.addresses(option)]

    def _listed(self, name: str, lines: Sequence[str]) -> Path:
        self._names_paths |= any(re.search(r"file:|\$\{|@ */", line) for line in lines)
        return self.uv.write(f"{name}.txt", "\n".join(entries.one_line(line, name) for line in lines))

    def _settings(self) -> Table:
        settings = {k: v for k, v in self._recipe.get("uv", {}).items() if k not in _LISTED_SETTINGS}
        unisolated = self._recipe.get("no_build_isolation", [])
        settings["no-build-isolation" if unisolated is True else "no-build-isolation-package"] = unisolated
        return {key: value for key, value in settings.items() if value != []}

    def _filled_in(self, option: str) -> list[str]:
        return [entries.expanded(value, option) for value in option_values(self._recipe, option)]

    def _tied(self, wanted: Sequence[Wanted]) -> dict[str, tuple[Requirement, str]]:
        """The requirement and the index of each package that is tied to one on this machine."""
        tied: dict[str, tuple[Requirement, str]] = {}
        for line, package, index in wanted:
            requirement = entries.requirement_of(line) if index else None
            if index and package and requirement and self._inventory.applies(requirement):
                tied.setdefault(package, (requirement, index))
                if tied[package][1] != index:
                    raise ProvisionError(
                        f"{package} is tied both to {tied[package][1]} and to {index}. Keep one."
                    )
        return tied

    def _project_with(self, tied: dict[str, tuple[Requirement, str]]) -> Path:
        """A pyproject.toml that needs these packages: only there can uv be told a package's index."""
        urls = dict.fromkeys(url for _, url in tied.values())
        indexes = {
            url: {"name": f"tied-{n}", **self._sources.index(url), "explicit": True}
            for n, url in enumerate(urls)
        }
        sources = {package: {"index": indexes[url]["name"]} for package, (_, url) in tied.items()}
        project = {
            "name": "wetlands-recipe",
            "version": "0",
            "dependencies": [str(r) for r, _ in tied.values()],
        }
        tool = {"uv": {"sources": sources, "index": list(indexes.values()), "workspace": {}}}
        return self.uv.write("tied/pyproject.toml", toml_text({"project": project, "tool": tool}))

    @functools.cached_property
    def _overrides(self) -> list[str]:
        """An override replaces a package's index too, so one with an index becomes a file there."""
        overrides = [Wanted.of(table) for table in entries.tables_here(self._recipe.get("overrides", []))]
        direct = self._tied([Wanted.of(table) for table in entries.tables_here(self._recipe.get("pip", []))])
        lines = []
        for override in overrides:
            if override.index_url is None and override.package in direct and "@" not in override.line:
                override = override._replace(index_url=direct[override.package][1])
            tied = self._tied([override])
            lines.append(self._file_on_index(tied) if tied else override.line)
        return lines

    def _file_on_index(self, tied: dict[str, tuple[Requirement, str]]) -> str:
        [(requirement, _)] = tied.values()
        output = self.uv.folder / "pylock.override.toml"
        output.unlink(missing_ok=True)
        arguments = ["pip", "compile", "--quiet", "--no-deps", f"--python={self._prefix.python}"]
        arguments += [f"--output-file={output}", str(self._project_with(tied))]
        self.uv.run(f"looking up the override {requirement}", arguments)
        [package] = load_toml(output)["packages"]
        file = (package.get("wheels") or [package["sdist"]])[-1]
        url = file.get("url") or entries.absolute(file["path"], self.uv.folder).as_uri()
        return f"{requirement.name}[{','.join(requirement.extras)}] @ {url}"

    @functools.cached_property
    def _inventory(self) -> Inventory:
        return Inventory(self._prefix)

    def _check_path(self) -> None:
        """Before Python 3.10 uv asks distutils, which expands $NAME in a prefix and so misplaces packages."""
        if re.search(r"\$[A-Za-z_]", str(self._prefix.path)) and self._inventory.minor in ("3.8", "3.9"):
            raise ProvisionError(
                f"Python before 3.10 cannot install packages under {self._prefix.path}, because of the '$'. "
                "Choose another root, or a later Python."
            )
