"""The launch option `post_mortem`."""

from __future__ import annotations

from dataclasses import dataclass

from ...calls.options import CallOptions
from ...pool.job import Attachment


@dataclass(frozen=True)
class PostMortem(Attachment):
    """An order that goes with every call: open the debugger before it fails."""

    in_worker = f"{__package__}.worker:attach"

    def attach(self, options: CallOptions) -> None:
        options.attach(self)
