"""The sender's segments, reused because page faults cost far more than copying.

- A segment is written again only when its header says that nobody holds a view of it.
- In doubt, let go of it: the system frees a segment with its last mapping, so that is always safe.
  A receiver that was killed never reports back, and its segment simply expires.
- Capacities are powers of two, of which only the pages in use are real. So any size finds a segment to
  reuse, and a value that is kept pins less than twice its size. Under `ulimit -v` they are exact.
"""

from __future__ import annotations

import mmap
import time
from typing import Any, Callable

from ..errors import NoSpaceError
from ..system import forks, locks
from ..system.forks import at_fork
from ..system.imports import imported
from ..system.limits import UNLIMITED, address_room, descriptor_budget, total_memory
from . import backends, copying, idle
from .room import check_room
from .segment import ABANDONED, HEADER_BYTES, HUGE_PAGE, MappedBytes, Mapping


class ReusableSegment:
    """A mapped segment of ours, which carries one value after another."""

    def __init__(self, capacity: int, nbytes: int) -> None:
        self.segment, self.mapping = backends.create(capacity, nbytes)
        self.header = self.mapping.header()
        self.populated = 0
        self.repeatable = False
        self.used_at = 0.0

    def grow(self, nbytes: int) -> None:
        if nbytes > self.populated:
            stop = nbytes + -nbytes % (HUGE_PAGE if self.segment.capacity >= HUGE_PAGE else mmap.PAGESIZE)
            stop = min(stop, self.segment.capacity)
            if self.populated:  # `create` has looked for the first value's room
                check_room(stop - self.populated, is_shared=True)
            self.segment.reserve(self.populated, stop)
            copying.populate(self.mapping, self.populated, stop)
            self.populated = stop

    def is_free(self) -> bool:
        if self.repeatable:
            return not self.segment.may_have_private_mappings()
        return bool(self.header.claimed == self.header.returned)

    def drop(self) -> None:
        self.header.dropped = 1
        if self.is_free():
            self.mapping.discard()
        self.segment.close()


_FEW, _SMALL_BYTES = 2, 8 << 20
_lock = locks.Lock()
_cache: list[ReusableSegment] = []  # oldest first


def idle_cap() -> int:
    """The most bytes that this process keeps in segments that nobody uses."""
    return total_memory() // 4


def write(
    nbytes: int, fill: Callable[[Mapping], None], *, repeatable: bool
) -> tuple[ReusableSegment, dict[str, Any]]:
    """Have `fill` write a value, and return its segment and what `receiving.receive` needs.

    A `repeatable` value can be received any number of times, each copy-on-write. Otherwise the one
    receiver gets the segment itself, which is several times faster to write to.
    """
    try:
        reusable = _take(nbytes)
    except NoSpaceError as error:
        error.__traceback__ = None  # its frames hold the segment that failed
        idle.trim()
        reusable = _take(nbytes)
    try:
        fill(reusable.mapping)
    except BaseException:
        reusable.drop()
        raise
    reusable.repeatable = repeatable
    reusable.header.nbytes = nbytes
    reusable.header.generation += 1
    return reusable, {
        "segment": backends.describe(reusable.segment),
        "generation": reusable.header.generation,
        "repeatable": repeatable,
    }


def write_bytes(data: Any, *, repeatable: bool = False) -> tuple[ReusableSegment, dict[str, Any]]:
    """`write`, for a flat buffer."""

    def fill(mapping: Mapping) -> None:
        numpy = imported("numpy")
        if numpy is None:
            mapping.memory(len(data))[:] = data
        else:  # without the GIL, and on one core: the others are busy with the network
            numpy.copyto(MappedBytes(mapping, len(data)).as_bytes(), numpy.frombuffer(data, "u1"))

    return write(len(data), fill, repeatable=repeatable)


def retire(reusable: ReusableSegment) -> None:
    """End the transfer: the value can no longer be received, and the segment waits for its next use."""
    if reusable.segment.pid != forks.pid:
        return
    reusable.header.generation += 1
    reusable.used_at = time.monotonic()
    with _lock:
        _cache.append(reusable)
    is_urgent = len(_cache) > _FEW or reusable.populated > _SMALL_BYTES or address_room() < UNLIMITED
    if not is_urgent or _expire(0.0):
        idle.watch()


def _take(nbytes: int) -> ReusableSegment:
    capacity = max(HEADER_BYTES, 1 << (nbytes - 1).bit_length())
    if nbytes > HEADER_BYTES and address_room() < UNLIMITED:
        capacity = nbytes + -nbytes % HEADER_BYTES
    with _lock:
        reusable = next((s for s in reversed(_cache) if s.segment.capacity == capacity and s.is_free()), None)
        if reusable is not None:
            _cache.remove(reusable)
    reusable = reusable or ReusableSegment(capacity, nbytes)
    try:
        reusable.grow(nbytes)
    except BaseException:
        reusable.drop()
        raise
    return reusable


def _expire(cutoff: float) -> bool:
    with _lock:
        surplus = len(_cache) - min(idle.MAX_CACHED, descriptor_budget() // 2)
        expired = [
            reusable
            for index, reusable in enumerate(_cache)
            if index < surplus or reusable.used_at < cutoff or reusable.header.returned == ABANDONED
        ]
        addresses = idle.spare_addresses()
        for reusable in reversed(_cache):
            if reusable.segment.size <= addresses:
                addresses -= reusable.segment.size
            elif reusable not in expired:
                expired.append(reusable)
        room = idle_cap()
        if sum(reusable.populated for reusable in _cache) > room:
            for reusable in reversed(_cache):
                if reusable not in expired and reusable.is_free():
                    room -= reusable.populated
                    if room < 0:
                        expired.append(reusable)
        for reusable in expired:
            _cache.remove(reusable)
    for reusable in expired:
        reusable.drop()
    return bool(_cache)


def _forget_parents_segments() -> None:
    global _lock
    _lock = locks.Lock()
    _cache.clear()


idle.caches.append(_expire)
at_fork(after_in_child=_forget_parents_segments)
