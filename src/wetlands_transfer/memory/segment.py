"""What each system's backend provides, and the header that processes speak through.

A segment is `capacity` bytes of data followed by one header page. Its token, a random number, is its
identity: every opening checks it, because names and descriptors get reused.

The objects here outlive the finalizers of whatever holds them, which may still touch their memory.
"""

from __future__ import annotations

import abc
import ctypes
import os
import weakref
from typing import TYPE_CHECKING, Any, ClassVar

from ..errors import TransferError
from ..system.finalizers import finalize_last

if TYPE_CHECKING:
    from ..arrays import Array

HEADER_BYTES = 1 << 16  # a whole number of pages on every system
HUGE_PAGE = 1 << 21
ABANDONED = (1 << 64) - 1  # as `returned`: the receiver has forked, and the segment is of no more use


class Header(ctypes.Structure):
    """The fields at a segment's end, through which its maker and its receiver speak.

    Each has a single writer, so no lock is needed and a kill can leave none held.
    """

    _fields_ = (
        ("token", ctypes.c_uint64),  # maker
        ("generation", ctypes.c_uint64),  # maker: changes when a value is written and when it is withdrawn
        ("nbytes", ctypes.c_uint64),  # maker: the length of that value
        ("dropped", ctypes.c_uint64),  # maker: it has let go, so a cached mapping is of no more use
        ("claimed", ctypes.c_uint64),  # receiver: the generation that it took
        ("returned", ctypes.c_uint64),  # receiver: the generation whose last view has gone
    )


_view_memory = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_int)(
    ("PyMemoryView_FromMemory", ctypes.pythonapi)
)
_WRITABLE = 0x200  # PyBUF_WRITE


class ForkGuard:
    """A system's way to keep parent and child apart in the first bytes of a shared mapping.

    Windows, which cannot fork, has none.
    """

    def make_private(self, nbytes: int) -> bool:
        """From now on, keep writes from the segment and from forked children. Say whether that worked."""
        raise NotImplementedError

    def free_segment(self, nbytes: int) -> None:
        """After that, copy each page and free its original, which would stay beside the copy for good."""

    def copy_for_child(self, nbytes: int) -> None:
        """If the mapping stays shared, try to make the copy that the child will put in its place."""

    def after_fork_in_parent(self) -> None:
        """Drop that copy."""

    def after_fork_in_child(self, nbytes: int) -> bool:
        """Put that copy in place, or else take away access to the bytes. Say whether they can be used."""
        raise NotImplementedError


class Mapping:
    """A range of this process's addresses. It is unmapped when the last reference to it goes."""

    address: int
    size: int
    fork_guard = ForkGuard()

    def __init__(self) -> None:
        finalize_last(self)

    def header(self) -> Header:
        """The header of the mapped segment. It is valid only while the mapping is held."""
        return Header.from_address(self.address + self.size - HEADER_BYTES)

    def memory(self, nbytes: int) -> memoryview:
        """The first bytes, without NumPy. They are valid only while the mapping is held."""
        view: memoryview = _view_memory(self.address, nbytes, _WRITABLE)
        return view

    def populate(self, start: int, stop: int) -> None:
        """Make a fresh range fast to use, where the system has a way."""

    def discard(self) -> None:
        """Free the data at once, even if other processes still map it, where the system has a way."""

    def copy_elsewhere(self, nbytes: int) -> Mapping:
        """Ordinary memory of the same size, with the same first bytes. Not on Windows."""
        raise NotImplementedError

    def replace_with(self, copy: Mapping) -> None:
        """Put such a copy in this mapping's place, while no thread uses either. The header is lost."""
        raise NotImplementedError


class MappedBytes:
    """The base of arrays over a mapping: it lives exactly as long as the last of them."""

    def __init__(self, mapping: Mapping, nbytes: int) -> None:
        finalize_last(self)
        self.mapping = mapping
        self.nbytes = nbytes
        data = (mapping.address, False)
        self.__array_interface__ = {"version": 3, "typestr": "|u1", "shape": (nbytes,), "data": data}

    def as_bytes(self) -> Array:
        import numpy as np

        return np.asarray(self)


class PeerBytes(MappedBytes):
    """Bytes in a segment or a temporary file that another process has sent."""

    alive: ClassVar[weakref.WeakSet[MappedBytes]] = weakref.WeakSet()

    def __init__(self, mapping: Mapping, nbytes: int) -> None:
        super().__init__(mapping, nbytes)
        self.alive.add(self)


class Segment(abc.ABC):
    """This process's hold on a segment. While it lasts, other processes can open the segment."""

    def __init__(self, token: int, capacity: int) -> None:
        finalize_last(self)
        self.token = token
        self.capacity = capacity
        self.size = capacity + HEADER_BYTES
        self.pid = os.getpid()

    @classmethod
    @abc.abstractmethod
    def create(cls, token: int, capacity: int) -> Segment:
        """Make a segment that only this user can open. Its pages cost nothing until they are reserved."""

    @classmethod
    @abc.abstractmethod
    def open(cls, token: int, capacity: int, where: Any) -> Segment:
        """Open another holder's segment, to map it."""

    @abc.abstractmethod
    def locate(self) -> tuple[str, Any]:
        """The backend's name and the `where` of `open`."""

    @abc.abstractmethod
    def map(self, *, private: bool = False, forkable: bool = False, nbytes: int | None = None) -> Mapping:
        """Map it: for writes of our own if `private`, and with a `fork_guard` if `forkable`.

        Given `nbytes`, take as few addresses as will do for that much data and the header.
        """

    @abc.abstractmethod
    def close(self) -> None:
        """End the hold. Mappings stay valid. A second call does nothing."""

    def keep(self) -> None:  # noqa: B027
        """Turn an opening into a hold, so that the segment can be passed on after its maker has gone."""

    def reserve(self, start: int, stop: int) -> None:  # noqa: B027
        """Raise NoSpaceError now, if writing to this range would crash the process."""

    def may_have_private_mappings(self) -> bool:
        return True


def gone(cause: object) -> TransferError:
    return TransferError(
        f"its shared memory is no longer there ({cause}). The sender must be alive, on this machine, "
        "and must not call cleanup_transfer before the receiver has called finalize."
    )
