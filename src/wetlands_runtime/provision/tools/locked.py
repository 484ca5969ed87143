"""Installing the pip packages that a lock file pins. uv reads a copy, in UTF-8 and with whole paths."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, urlsplit

from packaging.specifiers import SpecifierSet
from packaging.tags import parse_tag
from packaging.utils import canonicalize_name

from ..errors import ProvisionError
from ..prefix import Prefix
from ..recipes import entries, locks
from ..recipes.documents import Section, Table, load_toml, toml_text
from ..recipes.pixi import editable_packages
from ..recipes.recipe import Recipe
from ..recipes.requirements import local_line
from ..recipes.text import read_text
from .pip_installer import PipInstaller, Wanted
from .pip_packages import install_in_stages
from .process import temporary_folder

_MINORS = range(8, 40)


def check_unchanged(lock: Table) -> None:
    path = Path(lock["path"])
    if "digest" in lock and locks.digest(path, lock["kind"]) != lock["digest"]:
        raise ProvisionError(
            f"{path} has changed since this recipe was read from it. Give create() the file."
        )


def install(name: str, prefix: Prefix, recipe: Recipe) -> list[Table]:
    """Install from the recipe's pylock.toml or uv.lock. Return the packages as a pylock.toml lists them."""
    lock = recipe["lock"]
    path = Path(lock["path"])
    with temporary_folder() as folder:
        installer = PipInstaller(name, prefix, recipe, folder)
        if lock["kind"] == "uv":
            document, extras = _exported(installer, prefix, lock), []
        else:
            groups = lock.get("groups", [])
            document = load_toml(path) | {"dependency-groups": groups, "default-groups": groups}
            extras = [f"--extra={extra}" for extra in lock.get("extras", [])]
        packages: list[Table] = _with_whole_paths(document.get("packages", []), path.parent, ("path",))
        for package in packages:  # `pip lock` gives a local archive a file: address, which uv cannot read
            for each in (*_files(package), package.get("archive", {})):
                if each.get("url", "").startswith("file:"):
                    each["path"] = entries.local_file(each.pop("url"), path.parent).as_posix()
        late = recipe.get("no_build_isolation", [])
        late = [each["name"] for each in packages if not each.get("wheels")] if late is True else late
        for at in range(len(late) + 1):
            chosen = [each for each in packages if each.get("name") not in late[at:]]
            file = installer.uv.write("pylock.toml", toml_text(document | {"packages": chosen}))
            arguments = [*installer.command(), "--preview-features=pylock", f"--requirements={file}", *extras]
            is_local = re.search(r'"path"|"file:', toml_text({"packages": chosen})) is not None
            has_folders = any("path" in file for each in chosen for file in _files(each))
            step, order = f"installing what {path.name} pins", [each.get("name", "") for each in chosen]
            installer.run(step, arguments, order, has_paths=is_local, has_folders=has_folders)
    return packages


def python_limit(lock: Table) -> SpecifierSet:
    """The Pythons that a pylock.toml has wheels for. `pip lock` says in no other way which one it ran on."""
    if lock.get("kind") != "pylock":
        return SpecifierSet()
    minors = set(_MINORS)
    for package in Section.of(Path(lock["path"])).items("packages", "name"):
        if "sdist" not in package and "marker" not in package:
            files = [*package.items("wheels", "url"), *filter(None, [package.table("archive")])]
            names = [str(file.get("name") or file.get("url") or file.get("path")) for file in files]
            minors &= set().union(*map(_minors_of, names)) or minors
    if not minors or len(minors) == len(_MINORS):
        return SpecifierSet()
    holes = [f"!=3.{minor}.*" for minor in range(min(minors), max(minors)) if minor not in minors]
    return SpecifierSet(",".join([f">=3.{min(minors)}", f"<3.{max(minors) + 1}", *holes]))


def _minors_of(file: str) -> set[int]:
    """The minor versions of CPython 3 that can install this file, going by its name."""
    wheel = re.search(r"-([^-/]+-[^-/]+-[^-/]+)\.whl(?:$|[?#])", file)
    found = set() if wheel else set(_MINORS)
    for tag in parse_tag(wheel[1]) if wheel else ():
        if match := re.fullmatch(r"(cp|py)3(\d*)", tag.interpreter):
            is_exact = match[1] == "cp" and match[2] and tag.abi != "abi3"
            found.update([int(match[2])] if is_exact else range(int(match[2] or 0), _MINORS.stop))
    return found


def _files(package: Table) -> list[Table]:
    return [*package.get("wheels", []), *filter(None, [package.get("sdist")])]


def install_pixis(name: str, prefix: Prefix, recipe: Recipe, packages: list[Table]) -> None:
    """Install the PyPI packages that rattler has found in the recipe's pixi.lock."""
    if not packages:
        return
    path = Path(recipe["lock"]["path"])
    environment = locks.pixi_environment_beside(path, recipe["lock"].get("environment", "default"))
    editable = editable_packages(environment) if environment else set()
    # Older locks say it themselves, and rattler does not pass it on.
    editable.update(re.findall(r"(?m)^  name: (\S+)\n(?:  .*\n)*?  editable: true", read_text(path)))
    wanted = [_wanted(package, path.parent, package["name"] in editable) for package in packages]
    with temporary_folder() as folder:
        installer = PipInstaller(name, prefix, recipe, folder)
        install_in_stages(
            installer, recipe, f"installing the pip packages that {path.name} pins", wanted, ["--no-deps"]
        )


def _wanted(package: Table, base: Path, is_editable: bool) -> Wanted:
    name, location = canonicalize_name(package["name"]), package["location"].removeprefix("direct+")
    if location.startswith("git+"):
        parts = urlsplit(location)
        inside = "".join(
            f"#subdirectory={folder}" for folder in parse_qs(parts.query).get("subdirectory", [])
        )
        path = parts.path.partition("@")[0] if parts.fragment else parts.path
        commit = f"@{parts.fragment}" if parts.fragment else ""
        return Wanted(f"{name} @ {parts.scheme}://{parts.netloc}{path}{commit}{inside}", name)
    if location.startswith("file:") or not entries.URL.match(location):
        file = entries.absolute(entries.path_of(location) if location.startswith("file:") else location, base)
        if not file.is_file():
            return Wanted(local_line({"name": name, "path": file, "editable": is_editable}), name)
        location = file.as_uri()
    digest = f" --hash=sha256:{package['sha256']}" if package["sha256"] else ""
    return Wanted(f"{name} @ {location}{digest}", name)


def _exported(installer: PipInstaller, prefix: Prefix, lock: Table) -> Table:
    """The chosen part of a uv.lock, as a pylock.toml."""
    path = Path(lock["path"])
    document = Section.of(path)
    for package in document.items("package", "name"):
        for each in (package, *_dependencies(package.values)):
            if "source" in each:
                each.values["source"] = _with_whole_paths(
                    each.get("source"), path.parent, ("registry", "path")
                )
    root = locks.root_of(document)
    project: Table = {"tool": {"uv": {"workspace": {}}}}
    groups = lock.get("groups", [])
    if root:
        project["project"] = {"name": root.text("name"), "version": root.text("version", "0")}
    project["dependency-groups"] = {group: [] for group in groups}
    installer.uv.write("locked/pyproject.toml", toml_text(project))
    folder = installer.uv.write("locked/uv.lock", toml_text(document.values)).parent
    arguments = ["export", "--quiet", "--frozen", f"--project={folder}", f"--python={prefix.python}"]
    arguments += [
        "--no-default-groups",
        f"--output-file={folder / 'pylock.toml'}",
        *([] if root else ["--all-packages"]),
    ]
    arguments += [f"--extra={extra}" for extra in lock.get("extras", [])] + [f"--group={g}" for g in groups]
    installer.uv.run(f"reading {path.name}", arguments)
    return load_toml(folder / "pylock.toml")


def _dependencies(package: Table) -> list[Section]:
    lists = [package.get("dependencies", [])]
    lists += [
        each
        for key in ("optional-dependencies", "dev-dependencies")
        for each in package.get(key, {}).values()
    ]
    return [Section(table, Path()) for each in lists for table in each]


def _with_whole_paths(value: Any, base: Path, keys: tuple[str, ...]) -> Any:
    if isinstance(value, list):
        return [_with_whole_paths(item, base, keys) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: entries.absolute(item, base).as_posix()
        if key in keys and isinstance(item, str) and not entries.URL.match(item)
        else _with_whole_paths(item, base, keys)
        for key, item in value.items()
    }
