"""The receiver's side of `sending`: lend a segment out as arrays, and report when the last has gone.

- Mappings are cached, since the sender will use its segment again. Under `ulimit -v` they are not, and
  cover only the value.
- A loan ends in a finalizer, at any moment and in any thread, so ending one takes no lock.
- At a fork, lent values move to private memory, and their segments are abandoned.
"""

from __future__ import annotations

import time
import weakref
from typing import Any

from ..arrays import damaged
from ..errors import TransferError
from ..system import limits, locks
from ..system.forks import at_fork
from . import backends, idle
from .segment import ABANDONED, MappedBytes, Mapping, PeerBytes, gone

_lock = locks.RLock()  # held across a fork, so that no loan can slip in unprotected
_cache: dict[int, tuple[Mapping, float]] = {}  # by token, oldest first, with the time of last use
_borrowed: weakref.WeakSet[BorrowedBytes] = weakref.WeakSet()


class BorrowedBytes(PeerBytes):
    """The bytes of one generation of a segment, of which this process has the sole use."""

    def __init__(self, mapping: Mapping, nbytes: int, generation: int) -> None:
        super().__init__(mapping, nbytes)
        self.header = mapping.header()
        self.generation: int | None = generation
        self._cache = _cache  # globals go at interpreter exit

    def __del__(self) -> None:
        if getattr(self, "generation", None) is not None:
            self.header.returned = self.generation
            if self.header.dropped:
                self._cache.pop(self.header.token, None)


def receive(payload: dict[str, Any], nbytes: int) -> MappedBytes:
    """Take the first `nbytes` of a value that `sending.write` wrote."""
    description, generation = payload.get("segment"), payload.get("generation")
    token, _ = backends.parse(description)
    if type(generation) is not int:
        raise damaged("it names no generation of its segment")
    is_limited = limits.address_room() < limits.UNLIMITED
    if payload.get("repeatable"):
        is_limited = is_limited or limits.data_room() < limits.UNLIMITED
        segment, mapping = backends.attach(description, private=True, nbytes=nbytes if is_limited else None)
        segment.close()
        _check(mapping, nbytes, generation)
        return PeerBytes(mapping, nbytes)
    with _lock:
        if is_limited:
            _cache.clear()
        cached = _cache.pop(token, None)
        if cached is None:
            idle.make_way(max(nbytes, 0))
            segment, mapping = backends.attach(
                description, forkable=True, nbytes=nbytes if is_limited else None
            )
            segment.close()
        else:
            mapping = cached[0]
        _check(mapping, nbytes, generation)
        header = mapping.header()
        if header.claimed == generation:
            raise TransferError("it was received once already. Use env.prepare to send a value many times.")
        header.claimed = generation
        borrowed = BorrowedBytes(mapping, nbytes, generation)
        _check(mapping, nbytes, generation)  # again: the sender may have withdrawn it before seeing the claim
        _borrowed.add(borrowed)
        if is_limited:
            return borrowed
        _cache[token] = (mapping, time.monotonic())
        for oldest in list(_cache)[: -idle.MAX_CACHED]:
            _cache.pop(oldest, None)
    idle.watch()
    return borrowed


def end_loan(mapped: MappedBytes) -> None:
    """If the bytes are borrowed, report them back now. The caller has copied them."""
    if isinstance(mapped, BorrowedBytes):
        _borrowed.discard(mapped)
        _cache.pop(mapped.header.token, None)
        generation, mapped.generation = mapped.generation, None
        if generation is not None:
            mapped.header.returned = generation


def _check(mapping: Mapping, nbytes: int, generation: int) -> None:
    header = mapping.header()
    if header.generation != generation:
        raise gone("the sender has cleaned it up")
    if nbytes != header.nbytes:
        raise damaged(f"it describes {nbytes:,} bytes, and its segment holds {header.nbytes:,}")


def _expire(cutoff: float) -> bool:
    for token, (mapping, used_at) in _cache.copy().items():
        if used_at < cutoff or mapping.header().dropped:
            _cache.pop(token, None)
    return bool(_cache)


def _before_fork() -> None:
    _lock.acquire()
    private = []
    for borrowed in list(_borrowed):
        _cache.pop(borrowed.header.token, None)
        generation, borrowed.generation = borrowed.generation, None  # in doubt, it is never reported back
        if borrowed.mapping.fork_guard.make_private(borrowed.nbytes):
            _borrowed.discard(borrowed)
            private.append(borrowed)
        else:
            borrowed.generation = generation
            borrowed.mapping.fork_guard.copy_for_child(borrowed.nbytes)
    for borrowed in private:  # last, because it takes a while, and Ctrl-C does no harm here
        borrowed.header.returned = ABANDONED
        borrowed.mapping.fork_guard.free_segment(borrowed.nbytes)


def _after_fork_in_parent() -> None:
    try:
        for borrowed in list(_borrowed):
            borrowed.mapping.fork_guard.after_fork_in_parent()
    finally:
        _lock.release()


def _after_fork_in_child() -> None:
    global _lock
    _lock = locks.RLock()
    _cache.clear()
    for borrowed in list(_borrowed):  # those that are still shared with the parent
        borrowed.generation = None
        if not borrowed.mapping.fork_guard.after_fork_in_child(borrowed.nbytes):
            _borrowed.discard(borrowed)


idle.caches.append(_expire)
at_fork(before=_before_fork, after_in_parent=_after_fork_in_parent, after_in_child=_after_fork_in_child)
