"""One run of `uv pip install`, with a recipe's indexes, limits and settings.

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
from ..recipes.indexes import index_strategy, option_values
from ..recipes.recipe import Recipe
from ..secrets import is_masked, without_masks
from .activation import activated
from .inventory import Inventory
from .progress import report
from .uv import Uv, user_settings

# Settings that `uv pip` takes as a file of requirements.
_LISTED_SETTINGS = ("exclude-dependencies", "build-constraint-dependencies")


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
        self._check_path()
        # Activated, so that a package built from source finds the environment's compilers.
        environ = activated(prefix, recipe)
        if option_values(recipe, "--index-url"):
            environ = {k: v for k, v in environ.items() if k not in ("UV_DEFAULT_INDEX", "UV_INDEX_URL")}
        self._strategy, self._is_safe_rule_felt = _strategy(recipe, environ)
        self.uv = Uv(name, environ, folder, self._settings())

    def explain_indexes(self) -> None:
        if self._is_safe_rule_felt:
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
            self.uv.run(step, [*self._arguments(wanted, without), *flags])

    def plan(self, wanted: Sequence[Wanted], flags: Sequence[str]) -> list[Wanted] | None:
        """The versions that `install` would add from an index, or None if it would fail."""
        status, lines = self.uv.ask([*self._arguments(wanted, ()), *flags, "--dry-run"])
        pins = filter(None, (re.fullmatch(r" \+ (([\w.-]+)==\S+)", line) for line in lines))
        return None if status else [Wanted(pin[1], canonicalize_name(pin[2])) for pin in pins]

    def command(self) -> list[str]:
        """The start of a command line that installs, with all that says how to fetch and build."""
        flags = ["pip", "install", f"--python={self._prefix.python}"]
        flags += [f"--allow-insecure-host={host}" for host in self._filled_in("--trusted-host")]
        flags += [f"--index-strategy={self._strategy}"] if self._strategy else []
        flags += ["--no-index"] if option_values(self._recipe, "--no-index") else []
        for option in ("--no-binary", "--only-binary"):
            flags += [
                f"{option}={name}" for names in self._filled_in(option) for name in names.split(",") if name
            ]
        limits = self._recipe.get("uv", {}).get("build-constraint-dependencies", [])
        return flags + self._option_with("--build-constraints", limits)

    def _arguments(self, wanted: Sequence[Wanted], without: Collection[str]) -> list[str]:
        arguments = self.command()
        arguments += ["--prerelease=allow"] if option_values(self._recipe, "--pre") else []
        arguments += ["--require-hashes"] if option_values(self._recipe, "--require-hashes") else []
        arguments += self._option_with("--requirements", [each.line for each in wanted])
        arguments += self._option_with(
            "--constraints", entries.select(self._recipe.get("constraints", []))[0]
        )
        arguments += self._option_with("--overrides", self._overrides)
        arguments += self._option_with(
            "--excludes", [*self._recipe.get("uv", {}).get("exclude-dependencies", []), *without]
        )
        if tied := self._tied(wanted):
            arguments.append(f"--requirements={self._project_with(tied)}")
        return arguments

    def _option_with(self, option: str, lines: Sequence[str]) -> list[str]:
        text = "\n".join(entries.one_line(line, option) for line in lines)
        return [f"{option}={self.uv.write(option[2:] + '.txt', text)}"] if lines else []

    def _settings(self) -> Table:
        settings = {k: v for k, v in self._recipe.get("uv", {}).items() if k not in _LISTED_SETTINGS}
        searched = [
            self._index(url) | {"explicit": False} for url in option_values(self._recipe, "--extra-index-url")
        ]
        searched += [
            self._index(url) | {"default": True} for url in option_values(self._recipe, "--index-url")[-1:]
        ]
        # uv takes logins only from indexes that its settings list, also for the addresses in a lock.
        others = [self._index(index["url"]) | {"explicit": True} for index in self._recipe.get("indexes", [])]
        indexes = searched + [index for index in others if all(index["url"] != s["url"] for s in searched)]
        names = [index.get("name") for index in indexes]
        settings["index"] = [
            {key: value for key, value in index.items() if key != "name" or value not in names[:at]}
            for at, index in enumerate(indexes)
        ]
        settings["find-links"] = [self._usable(link) for link in option_values(self._recipe, "--find-links")]
        unisolated = self._recipe.get("no_build_isolation", [])
        settings["no-build-isolation" if unisolated is True else "no-build-isolation-package"] = unisolated
        return {key: value for key, value in settings.items() if value != []}

    def _filled_in(self, option: str) -> list[str]:
        return [entries.expanded(value, option) for value in option_values(self._recipe, option)]

    def _usable(self, address: str) -> str:
        where = f"environment {self._name!r}"
        return entries.address(without_masks(entries.expanded(address, where)), where, Path())

    def _index(self, url: str) -> Table:
        details: Table = {index["url"]: index for index in self._recipe.get("indexes", [])}.get(url, {})
        return {**details, "url": self._usable(url)}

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

    def _project_with(self, tied: dict[str, tuple[Requirement, str]]) -> str:
        """A pyproject.toml that needs these packages: only there can uv be told a package's index."""
        urls = dict.fromkeys(url for _, url in tied.values())
        indexes = {
            url: {"name": f"tied-{n}", **self._index(url), "explicit": True} for n, url in enumerate(urls)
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
        arguments += [f"--output-file={output.name}", self._project_with(tied)]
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


def _strategy(recipe: Recipe, environ: dict[str, str]) -> tuple[str | None, bool]:
    """The rule for several indexes, if we choose it, and whether there are several under the safe rule."""
    tables = [table for settings in user_settings(environ) for table in (settings.get("pip", {}), settings)]
    others = [url for name in ("UV_INDEX", "UV_EXTRA_INDEX_URL") for url in environ.get(name, "").split()]
    for table in tables:
        listed = [
            each for each in table.get("index", []) if not (each.get("default") or each.get("explicit"))
        ]
        others += [*table.get("extra-index-url", []), *(each.get("url", "") for each in listed)]
    theirs = environ.get("UV_INDEX_STRATEGY") or next(
        filter(None, (t.get("index-strategy") for t in tables)), None
    )
    ours = recipe.get("index_strategy") or (None if theirs else index_strategy(recipe, others))
    are_several = bool(others or option_values(recipe, "--extra-index-url")) and not option_values(
        recipe, "--no-index"
    )
    return ours, are_several and (ours or theirs or "first-index") == "first-index"
