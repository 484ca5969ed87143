"""`recipe`: what `create` would make of a dependency file. Nothing is fetched, started or built."""

from __future__ import annotations

import json

from ..provision.recipes.indexes import index_strategy
from ..provision.recipes.recipe import parse
from ..provision.secrets import hide


def show(file: str, extras: list[str] | None, groups: list[str] | None, environment: str | None) -> None:
    recipe = parse(file, extras=extras, groups=groups, environment=environment)
    if strategy := index_strategy(recipe):
        recipe["index_strategy"] = strategy
    print(json.dumps(hide(recipe), indent=2))
