"""Send the values of context variables with each call, whatever its kind."""

from __future__ import annotations

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer, StagedValues

from ...calls.options import CallOptions
from ...pool.job import Attachment, Job
from .worker import Setting, flattened

_UNSET = object()


@dataclass(frozen=True)
class ContextVariables:
    """The variables that a launch was given."""

    variables: tuple[ContextVar[Any], ...]

    def __post_init__(self) -> None:
        if not all(isinstance(variable, ContextVar) for variable in self.variables):
            raise ValueError(f"launch: context_vars is {self.variables!r}. It must be a list of ContextVar.")

    def attach(self, options: CallOptions) -> None:
        values = [(variable, variable.get(_UNSET)) for variable in self.variables]
        if settings := [setting for setting in values if setting[1] is not _UNSET]:
            options.attach(_Settings(settings, options.call.default_transfer))


class PackedSettings(Attachment):
    """The values of a call's variables, as a parcel that is ready."""

    in_worker = f"{__package__}.worker:attach"

    def __init__(self, parcel: Sequence[Any]) -> None:
        self._parcel = parcel

    def pack(self, job: Job) -> Sequence[Any]:
        return self._parcel


class _Settings(Attachment):
    """The variables that were set when a call was made, with their values."""

    in_worker = PackedSettings.in_worker

    def __init__(self, settings: list[Setting], default: str | None) -> None:
        self._settings, self._default = settings, default

    def pack(self, job: Job) -> Sequence[Any]:
        """They are staged, since a job of many items unpacks them for each."""
        table = job.packer.table
        packer = Packer(registry, job.pool.peer, "argument", self._default, table=table, repeatable=True)
        staged = StagedValues(packer, *flattened(self._settings))
        try:
            staged.lend_to(job.packer)
        finally:
            staged.close()
        job.packer.records += packer.records
        return staged.parcel
