"""What a sender knows about its receiver."""

from __future__ import annotations

import sys
from typing import Callable, NamedTuple

THIS_PYTHON = (sys.version_info[0], sys.version_info[1])


class Peer(NamedTuple):
    """A receiver, as its sender knows it. The default is an unknown process on this machine."""

    label: str = "the receiver"
    python: tuple[int, int] | None = None
    lacks: frozenset[str] = frozenset()  # of the optional libraries that built-in strategies need
    remote: bool = False
    is_host: bool = False  # whether the sender is this receiver's worker
    # Given the path and name of a user's module, says whether it will see to it that a remote peer gets it.
    offer_file: Callable[[str, str], bool] | None = None
    memory_obstacle: str | None = None  # why it cannot open our shared memory, as from another PID namespace
    follows_edits: bool = False  # whether it runs a user's file as it is now, even if we run an older text
    zarr: str | None = None  # its version, if that is known
