"""A recipe as editors and type checkers see it. Its values are checked by `recipes`, when it is used."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NoReturn, TypedDict, Union

from .commands import Commands

_Path = Union[str, "os.PathLike[str]"]


class _Named(TypedDict):
    """The part of a package's entry that is required."""

    name: str


class CondaPackage(_Named, total=False):
    """A conda package with options."""

    platforms: str | Sequence[str]
    optional: bool
    dependencies: bool


class PipPackage(CondaPackage, total=False):
    """A pip package with options."""

    index: _Path


class _Located(TypedDict):
    """The part of a local package's entry that is required."""

    path: _Path


class LocalPackage(_Located, total=False):
    """A package in a folder or a file of this machine."""

    name: str
    editable: bool
    extras: Sequence[str]
    marker: str


class Recipe(TypedDict, total=False):
    """The dict that describes an environment, such as `{"python": "3.12", "pip": ["numpy"]}`.

    Annotate a variable with it, and a type checker reports a misspelt key. The manual's page "Recipe keys"
    explains each key.
    """

    python: str | None
    pip: Sequence[str | PipPackage]
    conda: Sequence[str | CondaPackage]
    local: Sequence[_Path | LocalPackage]
    channels: Sequence[_Path]
    constraints: Sequence[str | PipPackage]
    overrides: Sequence[str | PipPackage]
    conda_constraints: Sequence[str | CondaPackage]
    conda_solved_with: Sequence[str | CondaPackage]
    commands: Commands
    variables: Mapping[str, str | int]
    activation: Mapping[str, Any]
    indexes: Sequence[Mapping[str, Any]]
    index_strategy: Literal["first-index", "unsafe-first-match", "unsafe-best-match"]
    channel_priority: Literal["strict", "flexible", "disabled"]
    no_build_isolation: bool | Sequence[str]
    uv: Mapping[str, Any]
    rattler: Mapping[str, Any]
    pixi: Mapping[str, str]
    lock: Mapping[str, Any]
    format: int


# The mapping lets a `dict[str, Any]` through, such as an export, and no dict that is written out.
Dependencies = Union[Recipe, Mapping[str, NoReturn], _Path]
