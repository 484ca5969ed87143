"""Installing a recipe's `pip` and `local` entries, in the order that their builds need."""

from __future__ import annotations

import logging

from ..prefix import Prefix
from ..recipes import entries
from ..recipes.indexes import option_values
from ..recipes.recipe import Recipe
from ..recipes.requirements import local_line, local_name
from .inventory import installed_from
from .pip_installer import PipInstaller, Wanted
from .process import temporary_folder
from .progress import report

_WHEELS_ONLY = "--only-binary=:all:"


def install(name: str, prefix: Prefix, recipe: Recipe, step: str = "installing pip packages") -> None:
    """What is there already stays if it will do."""
    tables = [table for table in entries.tables_here(recipe.get("pip", [])) if table["name"][0] != "-"]
    whole = [Wanted.of(table) for table in tables if table.get("dependencies", True)]
    alone = [Wanted.of(table) for table in tables if not table.get("dependencies", True)]
    whole += [Wanted(local_line(local), local_name(local)) for local in recipe.get("local", [])]
    if whole or alone:
        with temporary_folder() as folder:
            installer = PipInstaller(name, prefix, recipe, folder)
            installer.explain_indexes()
            for wanted, flags in ((whole, []), (alone, ["--no-deps"])):
                # uv would take a copy that a loaded environment has already for up to date.
                copies = installed_from(prefix, [each.line for each in wanted])
                flags += [f"--reinstall-package={each}" for each in copies]
                if wanted and option_values(recipe, "--prefer-binary"):
                    flags += _preferring_wheels(name, installer, wanted, flags)
                install_in_stages(installer, recipe, step, wanted, flags)


def install_in_stages(
    installer: PipInstaller, recipe: Recipe, step: str, wanted: list[Wanted], flags: list[str]
) -> None:
    """Install what builds without isolation last, one by one, so that its build can import the others."""
    late = recipe.get("no_build_isolation", [])
    if wanted and late:
        late = _without_wheels(installer, wanted) if late is True else late
        named = [each for each in wanted if each.package]
        early_step = f"{step}, before those that build without isolation"
        planned = installer.plan(wanted, flags)
        if planned is None:  # even to learn what they need, those must be built
            installer.install(early_step, named, flags, without=late)
            planned = installer.plan(wanted, flags)
        if not option_values(recipe, "--require-hashes"):
            named += planned or []
        for at in range(len(late) + any(each.package is None for each in wanted)):
            installer.install(early_step, named, flags, without=late[at:])
    installer.install(step, wanted, flags)


def _without_wheels(installer: PipInstaller, wanted: list[Wanted]) -> list[str]:
    def is_source(each: Wanted) -> bool:
        if "://" in each.line:
            return ".whl" not in each.line
        return installer.plan([each], ["--no-deps", _WHEELS_ONLY]) is None

    return [each.package for each in wanted if each.package and is_source(each)]


def _preferring_wheels(
    name: str, installer: PipInstaller, wanted: list[Wanted], flags: list[str]
) -> list[str]:
    """The flags that stand for pip's --prefer-binary, which uv lacks: wheels only, but for what has none."""
    if installer.plan(wanted, [*flags, _WHEELS_ONLY]) is not None:
        return [_WHEELS_ONLY]
    planned = installer.plan(wanted, flags) or []
    unpinned = [
        each._replace(line=each.package or "")
        for each in planned
        if all(each.package != w.package for w in wanted)
    ]
    sources = _without_wheels(installer, wanted + unpinned)
    chosen = [f"--only-binary={each.package}" for each in planned if each.package not in sources]
    if installer.plan(wanted, flags + chosen) is not None:
        return chosen
    report(
        name,
        "--prefer-binary: the wheels do not fit together, so the newest versions are taken",
        level=logging.WARNING,
    )
    return []
