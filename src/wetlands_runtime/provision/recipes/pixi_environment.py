"""One environment of a Pixi workspace: its features, what applies on which platform, and its activation."""

from __future__ import annotations

from collections.abc import Collection
from fnmatch import fnmatchcase
from pathlib import Path

from packaging.utils import canonicalize_name

from ..errors import ProvisionError, unknown
from . import entries
from .documents import Section, Table

_SUBDIRS = ("linux-64", "linux-aarch64", "linux-ppc64le", "osx-64", "osx-arm64", "win-64", "win-arm64")
_FAMILIES: dict[str, str | tuple[str, str]] = {
    "all": "",
    "unix": ("linux", "osx"),
    "linux": "linux",
    "osx": "osx",
    "macos": "osx",
    "win": "win",
}
_OWN_KEYS = ("features", "solve-group", "no-default-feature")


def manifest_in(folder: Path) -> Path | None:
    return next(filter(Path.is_file, (folder / "pixi.toml", folder / "pyproject.toml")), None)


def pixi_part(document: Section) -> Section:
    is_whole = document.path.name.lower() == "pixi.toml" or "workspace" in document
    return document if is_whole or "channels" in document.table("project") else document.table("tool", "pixi")


def activation_of(workspace: Path, name: str) -> tuple[Table, Table]:
    """Pixi's own variables for one of a workspace's installed environments, and its manifest's activation."""
    if (path := manifest_in(workspace)) is None:
        return {"PIXI_PROJECT_ROOT": str(workspace), "PIXI_ENVIRONMENT_NAME": name}, {}
    environment = PixiEnvironment(pixi_part(Section.of(path)), name)
    return environment.own_variables(), environment.activation()


class PixiEnvironment:
    """An environment in a Pixi manifest.

    Attributes:
        features: The tables that make it up. Of two that disagree, the earlier counts.
        feature_names: Those that it lists, which may be a pyproject.toml's extras and groups.
    """

    def __init__(self, pixi: Section, name: str) -> None:
        self.pixi = pixi
        self.name = name
        self.workspace = pixi.table("workspace") or pixi.table("project")
        environments = pixi.table("environments")
        self.table = environments.item(name, environments.get(name, []), "features")
        self.feature_names = self.table.texts("features")
        self.has_default_feature = not self.table.flag("no-default-feature")
        inline = {key: value for key, value in self.table.values.items() if key not in _OWN_KEYS}
        self.features = [environments.item(name, inline, "")] if inline else []
        self.features += [pixi.table("feature", each) for each in self.feature_names]
        self.features += [pixi] if self.has_default_feature else []

    def check_names(self, from_project: Collection[str]) -> None:
        known = ["default", *self.pixi.table("environments").values]
        if self.name not in known:
            raise unknown("environment", self.name, dict.fromkeys(known), str(self.pixi))
        features = self.pixi.table("feature")
        for name in self.feature_names:
            if name not in features and canonicalize_name(name) not in from_project:
                raise unknown("feature", name, [*features.values, *from_project], str(self.table))

    def solved_with(self) -> list[PixiEnvironment]:
        """The other environments of its solve group."""
        group = self.table.get("solve-group")
        others = [PixiEnvironment(self.pixi, name) for name in self.pixi.table("environments").values]
        return [e for e in others if group and e.name != self.name and e.table.get("solve-group") == group]

    def platforms_here(self) -> list[Section]:
        """The workspace's platforms that are this machine's, and that all the features allow."""
        here = entries.this_platform()
        listed = self.workspace.items("platforms", "platform")
        found = [each for each in listed if each.text("platform", each.get("name")) in here]
        for feature in self.features:
            if "platforms" in feature:
                names = feature.texts("platforms")
                found = [each for each in found if each.get("name") in names or here.intersection(names)]
        return found

    def check_platform(self) -> None:
        """Refuse a machine that the manifest leaves out, unless it treats all machines alike."""
        here = entries.this_platform()
        if len(found := self.platforms_here()) > 1 and any(
            each.values.keys() != {"platform"} for each in found
        ):
            remedy = "Several fit this machine. Choose an environment= whose features name one of them."
            raise self.workspace.refusal("platforms", remedy)
        limits = [
            f for f in self.features if "platforms" in f and not here.intersection(f.texts("platforms"))
        ]
        targets = [part for feature in self.features for _, part in self.targets(feature)[1:]]
        if "platforms" in self.workspace and any("dependencies" in key for t in targets for key in t.values):
            limits.append(self.workspace)
        if limits and not found:
            raise ProvisionError(
                f"{limits[0]}: platforms leaves out this machine, {entries.this_subdir()}, for environment "
                f"{self.name!r}. Add it there, or choose another environment=."
            )

    def targets(self, feature: Section) -> list[tuple[str, Section]]:
        """A feature's general part and its parts for some platforms, the most specific last."""
        names = sorted(
            feature.table("target").values, key=lambda n: (n != "unix", n not in _FAMILIES, "*" not in n)
        )
        return [("all", feature), *((name, feature.table("target", name)) for name in names)]

    def subdirs(self, target: str) -> set[str]:
        """The platforms that a target's name stands for."""
        if target in _FAMILIES:
            return {
                subdir
                for subdir in (*_SUBDIRS, entries.this_subdir())
                if subdir.startswith(_FAMILIES[target])
            }
        names = [each.text("name") for each in self.platforms_here() if "name" in each]
        is_here = any(fnmatchcase(name, target) for name in [*names, entries.this_subdir()])
        return {s for s in _SUBDIRS if fnmatchcase(s, target)} | (
            {entries.this_subdir()} if is_here else set()
        )

    def own_variables(self) -> dict[str, str]:
        """The variables by which Pixi describes the workspace and the environment."""
        manifest = self.pixi.path
        about = Section.of(manifest).table("project").values | self.workspace.values
        name = str(about.get("name", manifest.parent.name))
        prompt = name if self.name == "default" else f"{name}:{self.name}"
        listed = self.workspace.items("platforms", "platform")
        platforms = [each.text("name", each.get("platform")) for each in listed]
        for feature in self.features:
            platforms = [each for each in platforms if each in feature.get("platforms", platforms)]
        return {
            "PIXI_PROJECT_ROOT": str(manifest.parent),
            "PIXI_PROJECT_NAME": name,
            "PIXI_PROJECT_MANIFEST": str(manifest),
            "PIXI_PROJECT_VERSION": str(about.get("version", "NO_VERSION_SPECIFIED")),
            "PIXI_ENVIRONMENT_NAME": self.name,
            "PIXI_ENVIRONMENT_PLATFORMS": ",".join(platforms),
            "PIXI_PROMPT": f"({prompt}) ",
            "PIXI_IN_SHELL": "1",
            "CONDA_DEFAULT_ENV": prompt,
        }

    def activation(self) -> Table:
        """The scripts and variables for this machine."""
        scripts: list[str] = []
        variables: dict[str, str] = {}
        for feature in reversed(self.features):
            own: list[str] = []
            for target, part in self.targets(feature):
                if entries.this_subdir() in self.subdirs(target):
                    activation = part.table("activation")
                    own = activation.texts("scripts") if "scripts" in activation else own
                    variables.update(
                        {key: str(value) for key, value in activation.table("env").values.items()}
                    )
            scripts += [str(self.pixi.path.parent / script) for script in own]
        if not scripts and not variables:
            return {}
        facts = {"PIXI_PROJECT_ROOT": str(self.pixi.path.parent), "PIXI_ENVIRONMENT_NAME": self.name}
        return {"scripts": scripts, "env": facts | variables}
