"""Lock files, as far as a recipe needs them: which one, which part, and a digest that notices an edit.

What they pin is read at build time, by uv and by rattler.
"""

from __future__ import annotations

import hashlib
import json
import re
from pathlib import Path

from ..errors import ProvisionError, unknown
from . import pixi
from .choice import Choice, check_offered
from .documents import Section, Table, load_toml, load_yaml
from .pixi_environment import PixiEnvironment, manifest_in, pixi_part
from .pyproject import Pyproject
from .text import read_text

# Of a manifest beside the lock, what says how to fetch and build, and not which versions to take.
_BUILD_KEYS = ("pip", "indexes", "uv", "no_build_isolation")


def digest(path: Path, kind: str) -> str:
    """The same for the same pins, however the file was saved."""
    if kind == "pixi":
        text = "\n".join(line.rstrip() for line in read_text(path).split("\n") if line.strip())
    else:
        text = json.dumps(load_toml(path), sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()


def read_pylock(document: Section, choice: Choice) -> Table:
    choice.allow(document, "extras", "groups")
    defaults = document.texts("default-groups")
    check_offered("extra", choice.extras or [], document.texts("extras"), document)
    check_offered("group", choice.groups or [], document.texts("dependency-groups") + defaults, document)
    lock = _lock(document.path, "pylock", extras=choice.extras, groups=choice.groups_with(defaults))
    return {"python": document.get("requires-python"), "lock": lock}


def read_uv_lock(path: Path, choice: Choice) -> Table:
    choice.allow(path, "extras", "groups")
    document = Section.of(path)
    if "version" not in document or "requires-python" not in document:
        raise ProvisionError(f"{path} is not a uv.lock, a pixi.lock or a pylock.toml. Export one of those.")
    found: Table = {}
    defaults: list[str] = []
    if (manifest := path.with_name("pyproject.toml")).is_file():
        project = Pyproject(Section.of(manifest))
        defaults = project.default_groups()
        found = {key: value for key, value in project.settings().items() if key in _BUILD_KEYS}
    groups = choice.groups_with(defaults)
    if root := root_of(document):
        extras = [
            *root.table("optional-dependencies").values,
            *root.table("metadata").texts("provides-extras"),
        ]
        offered = [*root.table("dev-dependencies").values, *root.table("metadata", "requires-dev").values]
        check_offered("extra", choice.extras or [], set(extras), path)
        check_offered("group", groups, set(offered), path)
    lock = _lock(path, "uv", extras=choice.extras, groups=groups)
    return {**found, "python": document.get("requires-python"), "lock": lock}


def root_of(uv_lock: Section) -> Section | None:
    """The project in the lock's own folder. A workspace need not have one."""
    packages = uv_lock.items("package", "name")
    return next((p for p in packages if "." in map(p.table("source").get, ("editable", "virtual"))), None)


def read_pixi_lock(path: Path, choice: Choice) -> Table:
    choice.allow(path, "environment")
    name = choice.environment or "default"
    listing = re.search(r"(?ms)^environments:[ \t]*\n(.*?)(?=^\w|\Z)", read_text(path))
    if listing is None:
        raise ProvisionError(f"{path} lists no environments. Run `pixi lock` to write it again.")
    # Only the names: the rest can take YAML many seconds.
    names = load_yaml(re.sub(r"(?m)^(   +|\t|  -).*\n?", "", listing[1]), path)
    if name not in names:
        raise unknown("environment", name, names, str(path))
    found: Table = {}
    if environment := pixi_environment_beside(path, name):
        pixi.add_pypi_options(found, environment)
        found = {key: value for key, value in found.items() if key in _BUILD_KEYS}
        found["activation"], found["pixi"] = environment.activation(), environment.own_variables()
    return {**found, "lock": _lock(path, "pixi", environment=name)}


def pixi_environment_beside(lock: Path, name: str) -> PixiEnvironment | None:
    manifest = manifest_in(lock.parent)
    return PixiEnvironment(pixi_part(Section.of(manifest)), name) if manifest else None


def _lock(path: Path, kind: str, **part: object) -> Table:
    return {"path": str(path), "kind": kind, "digest": digest(path, kind), **part}
