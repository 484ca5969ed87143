"""Dependency files: from a path to the dict that a user could have written instead.

Each key is obeyed, known not to matter, or refused. But for a lock, the recipe stands without its file.
"""

from __future__ import annotations

import json
from pathlib import Path

from packaging.utils import canonicalize_name

from ..errors import ProvisionError, unknown
from . import environment_yml, locks, pixi, requirements
from .choice import Choice
from .documents import Section, Table
from .pixi_environment import PixiEnvironment, pixi_part
from .pyproject import Pyproject
from .text import read_text


def read(path: Path, choice: Choice) -> object:
    readers = {
        ".txt": requirements.read,
        ".in": requirements.read,
        ".yml": environment_yml.read,
        ".yaml": environment_yml.read,
        ".json": _export,
    }
    suffix = path.suffix.lower()
    if not path.is_file():
        raise _not_a_file(path)
    if suffix == ".toml":
        return _toml(Section.of(path), choice)
    if suffix == ".lock":
        is_pixis = path.name.lower() == "pixi.lock" or "\nenvironments:" in read_text(path)
        return (locks.read_pixi_lock if is_pixis else locks.read_uv_lock)(path, choice)
    if suffix not in readers:
        raise unknown("kind of dependency file", path.suffix, [*readers, ".toml", ".lock"], str(path))
    choice.allow(path)
    return readers[suffix](path)


def _toml(document: Section, choice: Choice) -> Table:
    if not document:
        raise ProvisionError(f"{document} is empty. Restore it, or give another file.")
    if "lock-version" in document:
        return locks.read_pylock(document, choice)
    manifest = pixi_part(document)
    if manifest is not document and not manifest:
        choice.allow(document, "extras", "groups")
        return Pyproject(document).read(choice)
    environment = PixiEnvironment(manifest, choice.environment or "default")
    found: Table = {}
    if manifest is document:
        choice.allow(document, "environment")
        environment.check_names(())
    else:
        # To Pixi, each extra and each group of the project is a feature.
        project = Pyproject(document)
        environment.check_names([*project.extras, *project.groups])
        features = set(map(canonicalize_name, environment.feature_names))
        extras = sorted(features.intersection(project.extras).union(choice.extras or []))
        groups = sorted(features.intersection(project.groups).union(choice.groups or []))
        chosen = Choice(extras, groups or choice.groups)
        found = project.read(chosen, with_dependencies=environment.has_default_feature)
    pixi.add_environment(found, environment)
    return found


def _not_a_file(path: Path) -> ProvisionError:
    import difflib

    if path.is_dir():
        return ProvisionError(
            f"{path} is a folder. Give its requirements.txt, environment.yml or pyproject.toml, "
            "or use load() if it is an environment."
        )
    near = difflib.get_close_matches(path.name, [other.name for other in path.parent.glob("*")], 1, 0.75)
    remedy = f"Did you mean {near[0]}?" if near else "To name packages, give a dict: {'pip': ['numpy']}."
    return ProvisionError(f"the dependency file {path} does not exist. {remedy}")


def _export(path: Path) -> object:
    try:
        return json.loads(read_text(path), object_pairs_hook=_without_repeats)
    except ValueError as error:
        raise ProvisionError(f"{path} is not valid JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, object]]) -> Table:
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"{name!r} comes twice")
    return dict(pairs)
