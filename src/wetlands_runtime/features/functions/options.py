"""The keyword arguments that a remote function passes on to its environment, for type checkers."""

from __future__ import annotations

from typing import Any, Literal, TypedDict

from ...calls.options import Transfer


class SendingOptions(TypedDict, total=False):
    """The options of `env.function` that one map may give other values."""

    transfer: Transfer
    result_transfer: str | None
    retries: int | None


class MapOptions(SendingOptions, total=False):
    """The keyword-only arguments of `Environment.map`."""

    star: bool
    return_exceptions: bool
    timeout: float | None
    ordered: bool
    chunksize: int | Literal["auto"]
    progress: bool


class TileOptions(SendingOptions, total=False):
    """The keyword-only arguments of `Environment.map_tiles`."""

    labels: bool
    progress: bool
    axes: str | None
    scale: Any
    pad: str | None
    where: Any
