"""uv's part of a project: `[tool.uv]`, a uv.toml beside it, and the workspace that it belongs to."""

from __future__ import annotations

from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from ..errors import ProvisionError, unknown
from . import entries
from .documents import Section, Table
from .settings import INDEX_KEYS, INDEX_STRATEGIES, UV_KEYS, as_table, one_of
from .sources import SOURCE_KEYS, add, add_option, add_package, add_unisolated

_OBEYED = (
    *UV_KEYS,
    *("index", "index-url", "extra-index-url", "no-index", "find-links", "index-strategy"),
    *("allow-insecure-host", "no-build-isolation", "no-build-isolation-package"),
    *("no-build", "no-build-package", "no-binary", "no-binary-package"),
    *("sources", "workspace", "override-dependencies", "constraint-dependencies", "pip"),
    *("default-groups", "dev-dependencies", "dependency-groups", "conflicts"),
)
# They concern publishing, caches, lock files for other machines, or an environment that exists already.
_HARMLESS = (
    *("package", "managed", "build-backend", "required-version", "preview", "preview-features", "add-bounds"),
    *("cache-dir", "cache-keys", "no-cache", "link-mode", "compile-bytecode", "audit", "check-url"),
    *(
        "concurrent-builds",
        "concurrent-downloads",
        "concurrent-installs",
        "publish-url",
        "trusted-publishing",
    ),
    *("environments", "required-environments", "minimum-libc-version", "fork-strategy", "attestations"),
    *(
        "upgrade",
        "upgrade-package",
        "reinstall",
        "reinstall-package",
        "python-preference",
        "python-downloads",
    ),
    *("python-install-mirror", "pypy-install-mirror", "python-downloads-json-url"),
    *("graalpy-install-mirror", "pyodide-install-mirror"),
)
_PIP_OBEYED = ("only-binary", "require-hashes")
_PIP_HARMLESS = (
    *("python", "system", "break-system-packages", "target", "prefix", "strict", "allow-empty-requirements"),
    *("output-file", "no-strip-extras", "no-strip-markers", "no-annotate", "no-header", "annotation-style"),
    *("custom-compile-command", "generate-hashes", "universal", "no-emit-package", "verify-hashes"),
    *("emit-index-url", "emit-find-links", "emit-build-options", "emit-marker-expression"),
    "emit-index-annotation",
)
_PIP_REFUSED = {
    **dict.fromkeys(("extra", "all-extras", "no-extra"), "Remove it, and pass extras=."),
    "group": "Remove it, and pass groups=.",
    "no-deps": "Give a dict, with 'dependencies': False in each entry.",
    **dict.fromkeys(("python-version", "python-platform"), "Remove it: a build is for this machine."),
}


class UvSettings:
    """The uv settings that apply to one project.

    As in uv, a member of a workspace has its own sources and indexes, and the root's settings.
    """

    def __init__(self, document: Section) -> None:
        self.own = document.table("tool", "uv")
        self._root = _workspace_root(document).table("tool", "uv")
        file = self._root.path.with_name("uv.toml")
        self._settings = Section.of(file) if file.is_file() else self._root
        for section in (self.own, self._root, self._settings):
            section.check((*_OBEYED, *_HARMLESS))
        self._pip = self._settings.table("pip")
        self._pip.check((*_OBEYED, *_HARMLESS, *_PIP_OBEYED, *_PIP_HARMLESS), _PIP_REFUSED)
        self._indexes = [
            index
            for section in (self.own, self._pip, self._settings, self._root)
            for index in section.items("index", "url")
        ]

    def add_settings(self, found: Table) -> None:
        self._add_indexes(found)
        add_option(found, "--find-links", self._texts("find-links"), self._settings)
        add_option(found, "--trusted-host", self._texts("allow-insecure-host"), self._settings)
        for key in ("no-index", "require-hashes"):
            if self._with(key).flag(key):
                add(found, "pip", f"--{key}")
        if "index-strategy" in (section := self._with("index-strategy")):
            found["index_strategy"] = one_of(section.get("index-strategy"), INDEX_STRATEGIES, str(section))
        for key, option in (("no-build", "--only-binary"), ("no-binary", "--no-binary")):
            section = self._with(key)
            names = (
                section.texts(key) if isinstance(section.get(key), list) else [":all:"] * section.flag(key)
            )
            add_option(found, option, names + self._texts(f"{key}-package"), section)
        add_option(found, "--only-binary", self._pip.texts("only-binary"), self._pip)
        is_all = self._with("no-build-isolation").flag("no-build-isolation")
        add_unisolated(found, is_all or self._texts("no-build-isolation-package"))
        found["uv"] = as_table({key: self._with(key).get(key) for key in UV_KEYS}, None, str(self._settings))

    def add_limits(self, found: Table) -> None:
        """Add the constraints and the overrides."""
        section = self._with("constraint-dependencies")
        add(found, "constraints", *section.texts("constraint-dependencies"))
        section = self._with("override-dependencies")
        for item in section.items("override-dependencies", "text"):
            if "text" not in item:
                raise section.refusal("override-dependencies", "Give each override as one requirement.")
            self.add_requirement(found, "overrides", item.text("text"), str(item))

    def add_requirement(
        self, found: Table, key: str, text: object, where: str, within: tuple[str, str] | None = None
    ) -> None:
        """Add a requirement, from its source if it has one. It may be `within` an extra or a group."""
        text = entries.text_of(entries.pip_entry(entries.one_line(text, where), where, self.own.path.parent))
        requirement = entries.requirement_of(text)
        sources = self._sources(requirement.name, within) if requirement else []
        # Only where no source is sure to apply: the index may have a stranger's package of the same name.
        if all("marker" in source for source in sources):
            add(found, key, text)
        for source in sources:
            assert requirement is not None
            markers = [str(marker) for marker in (requirement.marker, source.get("marker")) if marker]
            marker = " and ".join(f"({each})" for each in markers) if markers[1:] else "".join(markers)
            add_package(found, key, requirement.name, self._origin(found, requirement, source), marker=marker)

    def _with(self, key: str) -> Section:
        """The section that decides `key`."""
        is_projects = key.endswith("-dependencies") and key != "extra-build-dependencies"
        sections = (self._pip, self._settings, *([self._root] if is_projects else []))
        return next((section for section in sections if key in section), self._settings)

    def _texts(self, key: str) -> list[str]:
        return self._with(key).texts(key)

    def _add_indexes(self, found: Table) -> None:
        default = None
        named: dict[str, Section] = {}
        for index in self._indexes:
            index.check((*INDEX_KEYS, "default", "publish-url"))
            named.setdefault(index.text("name", index.text("url")), index)  # the first of a name hides others
        for index in named.values():
            if index.flag("default"):
                default = default or index
            elif not index.flag("explicit"):
                add_option(found, "--extra-index-url", [_described(found, index)], index)
        add_option(found, "--extra-index-url", self._texts("extra-index-url"), self._settings)
        if default:
            add_option(found, "--index-url", [_described(found, default)], default)
        elif "index-url" in (section := self._with("index-url")):
            add_option(found, "--index-url", [section.text("index-url")], section)

    def _sources(self, name: str, within: tuple[str, str] | None) -> list[Section]:
        name = canonicalize_name(name)
        unsourced = map(canonicalize_name, self._texts("no-sources-package"))
        if self._with("no-sources").flag("no-sources") or name in unsourced:
            return []
        for table in (self.own.table("sources"), self._root.table("sources")):
            for key, value in table.values.items():
                if canonicalize_name(key) == name:
                    listed = table.items(key, "source") if isinstance(value, list) else [table.table(key)]
                    return [source for source in listed if _applies(source, within)]
        return []

    def _origin(self, found: Table, requirement: Requirement, source: Section) -> Section:
        """`source` as `add_package` takes it: an index by its address, and a member by its folder."""
        remedy = "Remove it, and set the variable UV_GIT_LFS=1."
        source.check((*SOURCE_KEYS, "workspace", "marker", "extra", "group", "package"), {"lfs": remedy})
        if source.get("package") is False:
            raise source.refusal("package", "List that project's own dependencies here instead.")
        values = {
            **source.values,
            "extras": sorted(requirement.extras),
            "version": str(requirement.specifier),
        }
        if "index" in source:
            named = {index.text("name"): index for index in reversed(self._indexes) if "name" in index}
            if source.text("index") not in named:
                raise unknown("index", source.get("index"), named, str(source))
            values["index"] = _described(found, named[source.text("index")])
        elif source.flag("workspace"):
            values.update(
                path=str(self._member(requirement.name, source)), editable=source.flag("editable", True)
            )
        return Section(values, source.path, "tool.uv.sources", requirement.name)

    def _member(self, name: str, source: Section) -> Path:
        for folder in (self._root.path.parent, *_members(self._root)):
            project = Section.of(folder / "pyproject.toml").table("project")
            if canonicalize_name(project.text("name", "")) == canonicalize_name(name):
                return folder
        raise ProvisionError(f"{source}: no member of the workspace is {name!r}. Add it to its `members`.")


def _applies(source: Section, within: tuple[str, str] | None) -> bool:
    limits = [(key, canonicalize_name(source.text(key))) for key in ("extra", "group") if key in source]
    return not limits or within in limits


def _described(found: Table, index: Section) -> str:
    """An index's address. What else is said of it goes to the recipe's `indexes`."""
    url = entries.address(index.text("url"), str(index), index.path.parent)
    details = {key: index.get(key) for key in INDEX_KEYS if key != "url" and index.get(key) is not None}
    if not (index.flag("default") and index.flag("explicit")):
        details.pop("explicit", None)  # it shows in the absence of an option for this index
    if details:
        add(found, "indexes", {"url": url, **details})
    return url


def _members(uv: Section) -> list[Path]:
    def matching(key: str) -> set[Path]:
        patterns = [pattern for pattern in uv.table("workspace").texts(key) if Path(pattern).parts]
        top = uv.path.parent
        return {entries.absolute(path, top) for pattern in patterns for path in top.glob(pattern)}

    return sorted(
        path for path in matching("members") - matching("exclude") if (path / "pyproject.toml").is_file()
    )


def _workspace_root(document: Section) -> Section:
    """The nearest project above, if it counts this one among its members. Otherwise this one."""
    above = (folder / "pyproject.toml" for folder in document.path.parent.parents)
    file = next(filter(Path.is_file, above), None)
    if file is None or "workspace" in document.table("tool", "uv"):
        return document
    try:
        root = Section.of(file)
    except ProvisionError:
        return document  # a stranger's file, as far as anyone can tell
    return root if document.path.parent in _members(root.table("tool", "uv")) else document
