"""Let a worker that outlives its host keep nothing of the host's, and rest until the next host comes."""

from __future__ import annotations

import gc
import threading

from . import idle, receiving, shared
from .room import check_room
from .segment import PeerBytes


def let_go_of_peers() -> None:
    """Empty the caches, and give each array over another process's memory a private copy at the same address.

    Call it between calls, and `idle.watch` when there is a host again. It may raise NoSpaceError. While a
    task's own threads are still running, the arrays stay as they are, since a write could be lost.
    """
    idle.trim()
    if PeerBytes.alive or shared.blocks_of_others():
        gc.collect()
    others = set(threading.enumerate()) - {threading.current_thread()}
    if all(thread.name.startswith("wetlands") for thread in others):
        for mapped in [*PeerBytes.alive, *shared.blocks_of_others()]:
            check_room(mapped.nbytes)
            copy = mapped.mapping.copy_elsewhere(mapped.nbytes)
            receiving.end_loan(mapped)
            shared.end_sharing(mapped)
            mapped.mapping.replace_with(copy)
            PeerBytes.alive.discard(mapped)
    idle.trim()
    idle.stop()
