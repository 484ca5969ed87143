"""Capture a resident's recipe."""

from __future__ import annotations

import functools
import os
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer, Peer, StagedValues, unpack

from ...calls.options import CallOptions, PoolSource, Transfer, arguments
from ...calls.target import Target
from ...pool.job import borrowed_by
from .resident import Resident
from .worker import Keep, is_restaging


def new_resident(
    source: PoolSource, factory: Target, args: Any, kwargs: Mapping[str, Any] | None, transfer: Transfer
) -> Resident:
    values, paths, keywords = arguments(args, kwargs)
    options = CallOptions(source, factory._replace(timeout=None), transfer)
    names = options.names_for([*range(len(values) - len(keywords)), *keywords])
    module, function = factory.module, factory.function
    if factory.value is not None:
        values, paths, names = [factory.value, *values], ("the function", *paths), [None, *names]
        module, function = "", function if isinstance(factory.value, Resident) else ""
    default, peer = options.call.default_transfer, options.pool.peer
    staged = _stage(values, paths, names, default, peer)
    key, call = f"factory-{zlib.crc32(ascii((factory.module, factory.name)).encode()):08x}", options.call
    recipe = Keep(os.urandom(8).hex(), module, function, keywords, call.directory, call.scope, key)
    stage_again = functools.partial(_stage_again, paths, names, default)
    resident = Resident(factory.name, recipe, staged, peer, stage_again, source)
    for other in borrowed_by(staged.borrowed):
        if isinstance(other, Resident):
            other.require_owner(source)
    resident.enter(options.pool)
    return resident


def _stage(
    values: list[Any], paths: Sequence[str], names: list[str | None], default: str | None, peer: Peer
) -> StagedValues:
    return StagedValues(Packer(registry, peer, "argument", default, repeatable=True), values, paths, names)


def _stage_again(
    paths: Sequence[str], names: list[str | None], default: str | None, old: StagedValues, peer: Peer
) -> StagedValues:
    """The user's own values may have changed, so they come from the old parcel."""
    token = is_restaging.set(True)
    try:
        values = unpack([bytes(blob) for blob in old.parcel], old.packer.table, "the host")
        return _stage(values, paths, names, default, peer)
    finally:
        is_restaging.reset(token)
