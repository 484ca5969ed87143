"""The launch option `post_mortem`."""

from __future__ import annotations

from dataclasses import dataclass

from ...calls.options import CallOptions


@dataclass(frozen=True)
class PostMortem:
    def attach(self, options: CallOptions) -> None: ...
