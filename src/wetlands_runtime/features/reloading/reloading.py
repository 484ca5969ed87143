"""The launch option `reload`."""

from __future__ import annotations

from dataclasses import dataclass

from ...calls.options import CallOptions


@dataclass(frozen=True)
class Reloading:
    def attach(self, options: CallOptions) -> None: ...
