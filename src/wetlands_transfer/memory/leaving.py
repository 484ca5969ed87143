"""Let a worker that outlives its host keep nothing of the host's, and rest until the next host comes."""

from __future__ import annotations

import gc
import sys
import threading
from types import FrameType

from . import idle, receiving, shared
from .room import check_room
from .segment import PeerBytes

_HARMLESS = ("wetlands", "zarr_io")  # names of threads that work only while another waits for them
# The stacks of threads that libraries keep while they have no work, by the innermost module and function.
_RESTING = (
    [("concurrent.futures.thread", "_worker")],
    [("threading", "wait"), ("threading", "wait"), ("tqdm._monitor", "run")],
)


def let_go_of_peers() -> None:
    """Empty the caches, and give each array over another process's memory a private copy at the same address.

    Call it between calls, and `idle.watch` when there is a host again. It may raise NoSpaceError. While a
    thread may be at work for a task, the arrays stay as they are, since a write could be lost.
    """
    idle.trim()
    if PeerBytes.alive or shared.blocks_of_others():
        gc.collect()
    others, frames = set(threading.enumerate()) - {threading.current_thread()}, sys._current_frames()
    if all(each.name.startswith(_HARMLESS) or _rests(frames.get(each.ident or 0)) for each in others):
        for mapped in [*PeerBytes.alive, *shared.blocks_of_others()]:
            check_room(mapped.nbytes)
            copy = mapped.mapping.copy_elsewhere(mapped.nbytes)
            receiving.end_loan(mapped)
            shared.end_sharing(mapped)
            mapped.mapping.replace_with(copy)
            PeerBytes.alive.discard(mapped)
    idle.trim()
    idle.stop()


def _rests(frame: FrameType | None) -> bool:
    stack = []
    while frame is not None:
        stack.append((frame.f_globals.get("__name__"), frame.f_code.co_name))
        frame = frame.f_back
    return any(stack[: len(resting)] == resting for resting in _RESTING)
