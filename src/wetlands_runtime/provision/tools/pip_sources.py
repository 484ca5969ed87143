"""Where pip packages may come from: a recipe's indexes and folders, ahead of the user's own."""

from __future__ import annotations

from pathlib import Path

from ..recipes import entries
from ..recipes.documents import Table
from ..recipes.indexes import index_strategy, option_values
from ..recipes.recipe import Recipe
from ..secrets import without_masks
from . import pip_config
from .uv_config import UvConfig

# pip's settings that name a place, and uv's variable for each.
_PIPS = {"index-url": "UV_DEFAULT_INDEX", "extra-index-url": "UV_INDEX", "find-links": "UV_FIND_LINKS"}


class PipSources:
    """The sources of one recipe's packages.

    Attributes:
        strategy: The rule for several indexes, if the recipe decides it.
        is_safe_rule_felt: Whether there are several indexes, under the rule first-index.
        has_folders: Whether any source is a folder on this machine.
        is_no_index: Whether uv is to search no index at all.
    """

    def __init__(self, name: str, recipe: Recipe, config: UvConfig) -> None:
        self._where = f"environment {name!r}"
        self._recipe = recipe
        self._environ = dict(config.environ)
        self._main = [self.index(url) for url in option_values(recipe, "--index-url")[-1:]]
        self._extra = [self.index(url) for url in option_values(recipe, "--extra-index-url")]
        self._links = [self._usable(link) for link in option_values(recipe, "--find-links")]
        tables = entries.tables_here(recipe.get("pip", []) + recipe.get("overrides", []))
        self._tied = [self.index(table["index"]) for table in tables if table.get("index")]
        users = config.copy()
        self._users, self._users_links = users.take_indexes(), users.take_links()
        self.is_no_index = self._is_closed = bool(option_values(recipe, "--no-index"))
        rule = recipe.get("index_strategy")
        if self.is_no_index and self._links and self._users_links:
            # uv takes the newest version in any folder. As indexes, the recipe's folders can come first.
            *self._extra, last = _as_indexes(self._links)
            self._main, self._links, self.is_no_index, rule = [last], [], False, "unsafe-first-match"
        others = [each["url"] for each in _additional(self._users)]

        # A laxer rule of the user's would let the user's indexes outbid the recipe's own.
        theirs = None if self._main and not self._extra else config.get("index-strategy")
        self.strategy = rule or (None if theirs else index_strategy(recipe, others))
        if self._main and not theirs:
            self.strategy = self.strategy or "first-index"
        self._rule = self.strategy or theirs or "first-index"
        are_several = bool(others or self._extra) and not self._is_closed
        self.is_safe_rule_felt = are_several and self._rule == "first-index"
        indexes = self._main + self._extra + self._tied + self._users
        self._all = [*self._links, *self._users_links, *(each["url"] for each in indexes)]
        self.has_folders = any(url.startswith("file:") for url in self._all)

    def index(self, url: str) -> Table:
        """One of the recipe's indexes, as uv's settings describe it."""
        details: Table = {index["url"]: index for index in self._recipe.get("indexes", [])}.get(url, {})
        return {**details, "url": self._usable(url)}

    def configure(self, config: UvConfig) -> None:
        """Put the recipe's sources into `config`, ahead of the user's."""
        # uv prefers a newer version in a folder to any index, so behind --index-url folders become indexes.
        are_links_indexes = bool(self._main) and not self.is_no_index
        config.take_links()
        config.table["find-links"] = self._links + ([] if are_links_indexes else self._users_links)
        described = [self.index(index["url"]) for index in self._recipe.get("indexes", [])]
        if self._main or self._extra or self._tied:
            config.drop("torch-backend")
        elif not described:
            return
        config.take_indexes()
        is_closed = any(config.take("no-index")[:1]) or self._is_closed  # to the user's indexes
        searched = [index | {"explicit": False} for index in self._extra] + self._main
        users = self._users
        if self._main or is_closed:
            if self._rule != "unsafe-best-match" and not any(index.get("explicit") for index in self._main):
                searched += _as_indexes(self._users_links) if are_links_indexes else []
                searched += [] if is_closed else _additional(users)
            users = [index | {"explicit": True, "default": False} for index in users]
            searched = searched or [(self._tied + described)[0] | {"explicit": True}]
            searched[-1] = searched[-1] | {"default": True}  # in place of PyPI
        # uv takes logins only from indexes that its settings list, also for the addresses in a lock.
        known = [index["url"] for index in searched]
        others = [index | {"explicit": True} for index in described if index["url"] not in known]
        config.table["index"] = _named(searched + others + users)

    def unused_by_uv(self) -> list[str]:
        """A sentence for each place that pip is set up to use, and that this build has not searched."""
        searched = {url.rstrip("/") for url in self._all}
        return [
            f"{origin} sets pip's {key} to {url}, and builds do not read pip's settings. "
            f"To use it, set {_PIPS[key]} to the same, or add '--{key} {url}' to the recipe."
            for key, (origin, value) in pip_config.values(self._environ, _PIPS).items()
            for url in value.split()
            if entries.address(url, origin, Path()).rstrip("/") not in searched | {"https://pypi.org/simple"}
        ]

    def _usable(self, address: str) -> str:
        return entries.address(without_masks(entries.expanded(address, self._where)), self._where, Path())


def _as_indexes(links: list[str]) -> list[Table]:
    return [{"url": link, "format": "flat"} for link in links]


def _additional(indexes: list[Table]) -> list[Table]:
    """Those that are searched for every package, beside the default index."""
    return [index for index in indexes if not (index.get("default") or index.get("explicit"))]


def _named(indexes: list[Table]) -> list[Table]:
    """An explicit index needs a name, and no two indexes may have the same one."""
    names = [index.get("name") for index in indexes]
    return [
        index if names[at] not in (None, *names[:at]) else index | {"name": f"unnamed-{at}"}
        for at, index in enumerate(indexes)
    ]
