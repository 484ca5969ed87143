"""A pyproject.toml's dependencies, extras and dependency groups.

Only what the project needs is installed, not the project itself: that is what `local` is for.
"""

from __future__ import annotations

from packaging.requirements import InvalidRequirement, Requirement
from packaging.utils import canonicalize_name

from ..errors import ProvisionError, unknown
from .choice import Choice
from .documents import Section, Table
from .uv_settings import UvSettings

_KEYS = (
    *("dependencies", "requires-python", "optional-dependencies", "name", "version", "description", "readme"),
    *("license", "license-files", "authors", "maintainers", "keywords", "classifiers", "urls", "scripts"),
    *("gui-scripts", "entry-points", "dynamic", "import-names", "import-namespaces"),
)
# Where other tools say which index a package comes from, or which version wins.
_FOREIGN = (("poetry", "source"), ("pdm", "source"), ("pdm", "resolution"), ("rye", "sources"))


class Pyproject:
    """A Python project, as its pyproject.toml describes it."""

    def __init__(self, document: Section) -> None:
        self._document = document
        self._project = document.table("project")
        self._project.check(_KEYS)
        self._uv = UvSettings(document)
        self.extras = _lists(self._project.table("optional-dependencies"))
        self.groups = _lists(document.table("dependency-groups"))
        if "dev-dependencies" in self._uv.own:
            self.groups["dev"] = self.groups.get("dev", []) + self._uv.own.items("dev-dependencies", "text")

    def default_groups(self) -> list[str]:
        """Those that the file names. uv's unspoken `dev` is for work on the project, not for its use."""
        own = self._uv.own
        return list(self.groups) if own.get("default-groups") == "all" else own.texts("default-groups")

    def settings(self) -> Table:
        found: Table = {}
        self._uv.add_settings(found)
        return found

    def read(self, choice: Choice, *, with_dependencies: bool = True) -> Table:
        self._check_readable(choice)
        found = self.settings()
        self._uv.add_limits(found)
        seen: set[tuple[str, str, str]] = set()
        if with_dependencies:
            self._add_list(found, self._project.items("dependencies", "text"), None, "", seen)
        for kind, names in (
            ("extra", choice.extras or []),
            ("group", choice.groups_with(self.default_groups())),
        ):
            for name in names:
                self._add_part(found, kind, name, "", seen)
        parts = {(kind, name) for kind, name, _ in seen}
        self._check_conflicts(parts)
        limits = self._uv.own.table("dependency-groups")
        tables = [limits.table(key) for key in limits.values if ("group", canonicalize_name(key)) in parts]
        found["python"] = ",".join(
            filter(None, [t.text("requires-python", "") for t in (self._project, *tables)])
        )
        return found

    def _add_part(
        self, found: Table, kind: str, name: str, marker: str, seen: set[tuple[str, str, str]]
    ) -> None:
        lists = self.extras if kind == "extra" else self.groups
        name = canonicalize_name(name)
        if name not in lists:
            raise unknown(kind, name, lists, str(self._document))
        if not {(kind, name, marker), (kind, name, "")} & seen:
            seen.add((kind, name, marker))
            self._add_list(found, lists[name], (kind, name), marker, seen)

    def _add_list(
        self,
        found: Table,
        items: list[Section],
        within: tuple[str, str] | None,
        marker: str,
        seen: set[tuple[str, str, str]],
    ) -> None:
        for number, item in enumerate(items, 1):
            item.check(("text", "include-group"))
            if "include-group" in item:
                self._add_part(found, "group", item.text("include-group"), marker, seen)
                continue
            text, where = item.text("text"), f"{item}, dependency {number}"
            try:
                requirement = Requirement(text)
            except InvalidRequirement:
                self._uv.add_requirement(found, "pip", text, where, within)  # which explains
                continue
            own, requirement.marker = str(requirement.marker or ""), None
            both = f"({marker}) and ({own})" if marker and own not in marker else marker or own
            if canonicalize_name(requirement.name) == canonicalize_name(self._project.text("name", "")):
                for extra in sorted(requirement.extras):  # the project's own, not a namesake's on an index
                    self._add_part(found, "extra", extra, both, seen)
            else:
                text = f"{requirement} ; {both}" if both else text
                self._uv.add_requirement(found, "pip", text, where, within)

    def _check_readable(self, choice: Choice) -> None:
        tools, dynamic = self._document.table("tool"), self._project.texts("dynamic")
        poetry = tools.table("poetry", "dependencies")
        are_unlisted = "dependencies" in dynamic or (poetry and "dependencies" not in self._project)
        # Pixi leaves those to the project's own build, if the manifest lists the project as a package.
        if (
            (are_unlisted and not tools.table("pixi"))
            or (set(choice.extras or ()) - set(self.extras) and "optional-dependencies" in dynamic)
            or not (self._project or tools.table("pixi") or choice.groups_with(self.default_groups()))
        ):
            local = {"path": str(self._document.path.parent)} | (
                {"extras": choice.extras} if choice.extras else {}
            )
            raise ProvisionError(
                f"{self._document} does not list its dependencies under [project]. To install the project "
                f"with all that it needs, give {{'local': [{local}]}}."
            )
        if not self._uv.own and not tools.table("pixi"):
            remedy = (
                "Say the same under [tool.uv], or export a pylock.toml or a requirements.txt with that tool."
            )
            for tool, key in _FOREIGN:
                if tools.table(tool).get(key):
                    raise tools.table(tool).refusal(key, remedy)
            for key in poetry.values.keys() - {"python"}:
                raise poetry.refusal(key, remedy)

    def _check_conflicts(self, parts: set[tuple[str, str]]) -> None:
        for rivals in self._uv.own.items("conflicts", "rivals"):
            named = [
                (kind, canonicalize_name(rival.text(kind)))
                for rival in rivals.items("rivals", "extra")
                for kind in ("extra", "group")
                if kind in rival
            ]
            if len(both := [f"the {kind} {name!r}" for kind, name in named if (kind, name) in parts]) > 1:
                raise ProvisionError(f"{rivals}: {' and '.join(both)} exclude each other. Choose one.")


def _lists(table: Section) -> dict[str, list[Section]]:
    return {canonicalize_name(key): table.items(key, "text") for key in table.values}
