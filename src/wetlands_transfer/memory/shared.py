"""Arrays that live in shared memory and travel by reference.

- Each has a segment of its own, which is never reused: the system frees it with its last holder.
- Every process that holds one can pass it on, so it outlives its maker.
- A view is recognized by its address, however it was made.
- Blocks go in finalizers, at any moment, so the tables here hold only weak references and plain numbers.
"""

from __future__ import annotations

import bisect
import operator
import os
import time
import weakref
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ..arrays import Layout, address_of, is_raw_dtype, strided_view
from ..errors import NoSpaceError, TransferError
from ..system import limits, locks
from ..system.forks import at_fork
from . import backends, copying, idle
from .segment import HEADER_BYTES, HUGE_PAGE, MappedBytes, Mapping, Segment

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike

    from ..arrays import Array

_lock = locks.RLock()
_by_token: weakref.WeakValueDictionary[int, SharedBlock] = weakref.WeakValueDictionary()
_by_address: weakref.WeakValueDictionary[int, SharedBlock] = weakref.WeakValueDictionary()
_addresses: list[int] = []  # sorted; may still list blocks that have gone
_cache: dict[int, tuple[SharedBlock, float]] = {}  # other processes' blocks, which their maker may send again


class SharedBlock(MappedBytes):
    """This process's mapping of one shared array's segment, and its hold on it."""

    def __init__(self, segment: Segment, mapping: Mapping, *, maker: bool) -> None:
        super().__init__(mapping, segment.capacity)
        self.segment = segment
        self.header = mapping.header()
        self._maker = maker
        with _lock:
            # Addresses of blocks that have gone must not hide this one from `block_of`.
            start, stop = (bisect.bisect_left(_addresses, mapping.address + n) for n in (0, mapping.size))
            _addresses[start:stop] = [mapping.address]
            _by_token[segment.token] = _by_address[mapping.address] = self
            if len(_addresses) > 2 * len(_by_address) + 64:
                _addresses[:] = sorted(_by_address)

    def __del__(self, getpid: Any = os.getpid) -> None:  # bound early: globals go at interpreter exit
        if self._maker and self.segment.pid == getpid():
            self.header.dropped = 1


def shared_empty(shape: int | Sequence[int], dtype: DTypeLike = float) -> Array:
    """Make an array in shared memory, without setting its contents.

    The array and its views travel by reference, so every process that holds them sees every write. The
    memory is freed when the last view in the last process has gone.

    Args:
        shape: The length of each axis, as for `np.empty`.
        dtype: The type of the elements. It must not hold Python objects.
    """
    import numpy as np

    lengths = tuple(map(operator.index, np.atleast_1d(shape).tolist()))
    if any(length < 0 for length in lengths):
        raise ValueError(f"shared_empty: the shape {lengths} has a negative length.")
    item = np.empty((0,), dtype)  # NumPy turns a subarray dtype into axes, and gives "U" a length
    return _allocate(Layout(item.dtype, lengths + item.shape[1:], "C"))


def shared_copy(array: ArrayLike) -> Array:
    """Return a copy of `array` in shared memory. The copy behaves like an array from `shared_empty`."""
    import numpy as np

    if getattr(array, "_mask", None) is not None:
        raise TransferError(
            "shared_copy makes a plain array, which would lose the mask. Share array.data and array.mask."
        )
    source = np.asarray(array)
    target = _allocate(Layout.of(source))
    copying.copy_array(target, source)
    return target


def _allocate(layout: Layout) -> Array:
    if not is_raw_dtype(layout.dtype):
        raise TransferError(
            f"an array of dtype {layout.dtype} cannot be shared: its bytes mean nothing to another process. "
            "Use a fixed-size dtype of NumPy's own, or pass the array as an ordinary argument."
        )
    nbytes = max(layout.nbytes, 1)
    capacity = nbytes + -nbytes % HEADER_BYTES
    segment, mapping = backends.create(capacity, nbytes)
    try:
        segment.reserve(0, nbytes)
    except NoSpaceError:
        idle.trim()
        segment.reserve(0, nbytes)
    if nbytes >= HUGE_PAGE:
        copying.populate(mapping, 0, nbytes - nbytes % HUGE_PAGE)
    return layout.view(SharedBlock(segment, mapping, maker=True).as_bytes())


def block_of(array: Array) -> SharedBlock | None:
    """The block that `array` is a view of, if any."""
    if array.base is None or not _by_address:
        return None
    address = address_of(array)
    with _lock:
        index = bisect.bisect_right(_addresses, address)
        block = _by_address.get(_addresses[index - 1]) if index else None
    if block is not None and address <= block.mapping.address + block.segment.capacity:
        return block
    return None


def refer(array: Array, block: SharedBlock) -> dict[str, Any]:
    """What `follow` needs. It can be followed for as long as the block is held."""
    return {
        "shared": backends.describe(block.segment),
        "layout": Layout.of(array).describe(),
        "offset": address_of(array) - block.mapping.address,
        "strides": array.strides,
        "writable": array.flags.writeable,
    }


def follow(payload: dict[str, Any]) -> Array:
    """The same view of the same memory, in this process."""
    layout = Layout.parse(payload.get("layout"))
    token, _ = backends.parse(payload["shared"])
    with _lock:
        block = _by_token.get(token)
        if block is None:
            segment, mapping = backends.attach(payload["shared"])
            segment.keep()
            block = SharedBlock(segment, mapping, maker=False)
            _expire(0.0)
        if not block._maker and not block.header.dropped and limits.address_room() == limits.UNLIMITED:
            _cache[token] = (block, time.monotonic())
    if token in _cache:
        idle.watch()
    array = strided_view(layout, block.as_bytes(), payload.get("offset"), payload.get("strides"))
    if not payload.get("writable"):
        array.flags.writeable = False
    return array


def blocks_of_others() -> list[SharedBlock]:
    with _lock:
        return [block for block in _by_token.values() if not block._maker]


def end_sharing(block: MappedBytes) -> None:
    """If it is a shared array's block, have its views travel as ordinary arrays from now on."""
    if isinstance(block, SharedBlock):
        with _lock:
            del _by_token[block.segment.token], _by_address[block.mapping.address]
        block.segment.close()


def _expire(cutoff: float) -> bool:
    surplus = len(_cache) - idle.MAX_CACHED
    for index, (token, (block, used_at)) in enumerate(_cache.copy().items()):
        if index < surplus or used_at < cutoff or block.header.dropped:
            _cache.pop(token, None)
    return bool(_cache)


def _after_fork_in_child() -> None:
    global _lock
    _lock = locks.RLock()
    _cache.clear()


idle.caches.append(_expire)
at_fork(after_in_child=_after_fork_in_child)
