"""Capture a resident's recipe."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer, Peer, StagedValues, unpack

from ..pool.residents import Resident, residents_in
from ..wire.protocol import Keep
from .options import CallOptions, PoolSource, Transfer, arguments


def new_resident(
    source: PoolSource,
    module: str,
    function: str,
    args: Any,
    kwargs: Mapping[str, Any] | None,
    transfer: Transfer,
) -> Resident:
    values, paths, keywords = arguments(args, kwargs)
    options = CallOptions(source, "call", module, function, transfer)
    names = options.names_for([*range(len(values) - len(keywords)), *keywords])
    default, peer = options.call.default_transfer, options.pool.peer
    staged = _stage(values, paths, names, default, peer)
    recipe = Keep(os.urandom(8).hex(), module, function, keywords, options.call.directory)
    resident = Resident(recipe, staged, peer, functools.partial(_stage_again, paths, names, default), source)
    for other in residents_in([staged]):
        other.require_owner(source)
    return resident


def _stage(
    values: list[Any], paths: Sequence[str], names: list[str | None], default: str | None, peer: Peer
) -> StagedValues:
    return StagedValues(Packer(registry, peer, "argument", default, repeatable=True), values, paths, names)


def _stage_again(
    paths: Sequence[str], names: list[str | None], default: str | None, old: StagedValues, peer: Peer
) -> StagedValues:
    """The user's own values may have changed, so they come from the old parcel."""
    values = unpack([bytes(blob) for blob in old.parcel], old.packer.table, "the host")
    return _stage(values, paths, names, default, peer)
