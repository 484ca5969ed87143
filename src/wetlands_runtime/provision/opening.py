"""From a name, with a recipe or a path, to an installation. What builds is imported only when needed."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from .errors import ProvisionError, unknown
from .installation import Installation
from .prefix import Prefix, locate


def default_root() -> Path:
    """The folder for what is built: WETLANDS_ROOT, or else one in the user's cache."""
    if root := os.environ.get("WETLANDS_ROOT"):
        return Path(root).expanduser().resolve()
    import platformdirs

    return platformdirs.user_cache_path("wetlands-transfer", appauthor=False).resolve()


def open_installation(
    name: str,
    recipe: dict[str, Any] | None = None,
    path: str | os.PathLike[str] | None = None,
    *,
    isolated: bool = False,
    afresh: bool = False,
    root: Path | None = None,
) -> Installation:
    """The build of a parsed `recipe`, made if need be; or else what is at `path`; or else the host.

    Call its `release` once nothing runs in it.
    """
    if recipe is None:
        return Installation(name, Prefix.host() if path is None else locate(path))
    from .builds.built_installation import BuiltInstallation
    from .builds.store import EnvironmentFolder

    folder = EnvironmentFolder(root or default_root(), name)
    return BuiltInstallation(folder, recipe, isolated=isolated, afresh=afresh)


def recipe_of(name: str, root: Path) -> dict[str, Any]:
    """The recipe for which `name` was built."""
    from .builds.store import EnvironmentFolder, environment_folders

    record = EnvironmentFolder(root, name).read()
    if record is None:
        error = unknown("environment", name, [folder.name for folder in environment_folders(root)], str(root))
        raise ProvisionError(f"{error} Build it with create(), or give load() the path of one that exists.")
    return dict(record["requested"])
