"""Have NumPy make a worker's large arrays in segments, so that returning one copies nothing.

`native/allocator.c` does the allocating. A result is first `detach`ed: its memory is pinned, and seen through
an array that does not keep it alive. If NumPy has freed the memory by the time that array is prepared,
nothing in this process can reach it, and it is handed over. Otherwise it is copied into another of the
allocator's segments, so that copies keep no idle memory of their own.
"""

from __future__ import annotations

import contextvars
import ctypes
import math
import os
import sys
import weakref
from typing import TYPE_CHECKING, Any

from ..arrays import Layout, address_of, is_array
from ..errors import TransferError
from ..system import limits
from ..system.finalizers import finalize_last
from ..system.imports import imported
from . import backends, copying, idle, native

if TYPE_CHECKING:
    from ..arrays import Array

MIN_BYTES = 512 << 10  # as in allocator.c

_SET_HANDLER, _GET_HANDLER = 304, 305  # in NumPy's table of C functions
_NEW = 39  # where a type object has its `tp_new`, in pointers
_CAPSULE_NAME = b"mem_handler"
_Facts = ctypes.c_uint64 * 4


class _Installed:
    """The allocator, ready for one NumPy."""

    def __init__(self, library: native.NativeLibrary, core: Any) -> None:
        pointer, anything = ctypes.c_void_p, ctypes.py_object
        open_capsule = ctypes.PYFUNCTYPE(pointer, anything, ctypes.c_char_p)(
            ("PyCapsule_GetPointer", ctypes.pythonapi)
        )
        new_capsule = ctypes.PYFUNCTYPE(anything, pointer, ctypes.c_char_p, pointer)(
            ("PyCapsule_New", ctypes.pythonapi)
        )
        table = ctypes.cast(open_capsule(core._ARRAY_API, None), ctypes.POINTER(pointer))
        default = contextvars.Context().run(ctypes.PYFUNCTYPE(anything)(table[_GET_HANDLER]))
        for folder, (_, usage, keys), limit in limits.cgroup_limits():
            texts = (f"{folder}/{usage}", f"{folder}/memory.stat", *(f"{key} " for key in keys))
            library.add_limit(limit, *map(os.fsencode, texts))
        settings = (backends.new_token(), limits.total_memory() // 4, limits.descriptor_budget() // 2)
        handler = library.handler(open_capsule(default, _CAPSULE_NAME), *settings)
        if not handler:
            raise MemoryError("no room for its fork handlers")
        self.library = library
        self.process = int(os.readlink("/proc/self"))  # as in `memfd`
        self.capsule = new_capsule(handler, _CAPSULE_NAME, None)
        self.set_handler = ctypes.PYFUNCTYPE(anything, anything)(table[_SET_HANDLER])
        # Arrays that are freed as the interpreter ends still open the capsule, which borrows its name.
        ctypes.pythonapi.Py_IncRef(anything(_CAPSULE_NAME))
        contextvars.Context().run(self._show_makers, core)

    def _show_makers(self, core: Any) -> None:
        """Tell `native/callers.c` which functions make arrays that may never be written."""
        function_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(
            ("PyCFunction_GetFunction", ctypes.pythonapi)
        )
        new = ctypes.cast(id(core.ndarray), ctypes.POINTER(ctypes.c_void_p))[_NEW]
        makers = (ctypes.c_void_p * 3)(function_of(core.empty), function_of(core.empty_like), new)
        self.library.set_makers(
            makers, vars(sys.modules[core.__name__.replace("_multiarray_umath", "numeric")])
        )
        self.set_handler(self.capsule)
        core.empty(MIN_BYTES, "u1")  # by which it learns whether it can recognize them in this NumPy
        self.library.expire(math.inf)

    def expire(self, cutoff: float) -> bool:
        self.library.expire(cutoff)
        return True  # any array may be freed at any time


_TOO_EARLY = "NumPy was first imported during this call"
_state: _Installed | str | None = None  # or why it cannot be; None in a process that is no worker


def _obstacle() -> str | None:
    """Why a worker with this process's NumPy would copy every result, if it would."""
    import numpy as np

    library = native.load()
    if isinstance(library, str):
        return library
    if [int(part) for part in np.__version__.split(".")[:2]] < [1, 22]:
        return f"NumPy {np.__version__} takes no allocator, which 1.22 does"
    if backends.backend_name() != "memfd" or limits.has_strict_overcommit():
        return "the allocator needs the memfd backend, and a system that overcommits memory"
    return None


def describe() -> list[tuple[str, str]]:
    """Which ways large copies and results take here, for `doctor`."""
    library = native.load()
    try:
        reason = _obstacle()
    except TransferError as error:
        reason = str(error)
    copies = (
        f"made by NumPy, because {library}"
        if isinstance(library, str)
        else f"made by the fast native part, with the processor's {library.instructions().decode()}"
    )
    return [
        ("copies", copies),
        ("results", f"copied, because {reason}" if reason else "handed over with no copy"),
    ]


def activate() -> bool:
    """Use the allocator in the current context, which new threads do not inherit.

    False if it is too early, because NumPy has not been imported.
    """
    global _state
    if _state is None or _state is _TOO_EARLY:
        _state = _install() if imported("numpy") else _TOO_EARLY
    if isinstance(_state, _Installed):
        _state.set_handler(_state.capsule)
    return _state is not _TOO_EARLY


def _install() -> _Installed | str:
    try:
        reason, library = _obstacle(), native.load()
        if reason is not None or isinstance(library, str):
            return str(reason)
        core = sys.modules.get("numpy._core._multiarray_umath") or sys.modules["numpy.core._multiarray_umath"]
        installed = _Installed(library, core)
    except Exception as error:  # such as a module that only calls itself NumPy
        return f"the allocator cannot be installed ({type(error).__name__}: {error})"
    idle.caches.append(installed.expire)
    idle.before_growth.append(library.make_way)
    idle.watch()
    return installed


class PinnedBlock:
    """The base of a detached array, or of a copy. Its memory stays as it is for as long as this lives."""

    def __init__(self, installed: _Installed, block: int, address: int, nbytes: int) -> None:
        finalize_last(self)
        self._installed, self._library = installed, installed.library
        self._block = block
        self.obstacle: str | None = None  # why `hand_over` failed
        self.nbytes = nbytes
        self.__array_interface__ = {
            "version": 3,
            "typestr": "|u1",
            "shape": (nbytes,),
            "data": (address, False),
        }

    def __del__(self) -> None:
        self._library.unpin(self._block)

    def hand_over(self) -> dict[str, Any] | None:
        """What `receiving.receive` needs, or None, as when NumPy has not freed the memory."""
        facts = _Facts()
        obstacle = self._library.send(self._block, self.nbytes, facts)
        if obstacle is not None:
            self.obstacle = obstacle.decode()
            return None
        token, capacity, fd, generation = facts
        return {
            "segment": (token, capacity, "memfd", (self._installed.process, fd)),
            "generation": generation,
        }

    def retire(self) -> None:
        self._library.retire(self._block)


def detach(array: Array) -> Array:
    """An equal array over the same memory, whose base is a `PinnedBlock`; or else the array itself."""
    if not isinstance(_state, _Installed) or array.nbytes <= MIN_BYTES // 2 or not array.flags.forc:
        return array
    address = address_of(array)
    block = None if _may_run_code(array) else _state.library.pin(address, array.nbytes)
    if block is None:
        return array
    pinned = PinnedBlock(_state, block, address, array.nbytes)
    return Layout.of(array).view(sys.modules["numpy"].asarray(pinned))


def copy_to_block(array: Array) -> PinnedBlock | None:
    """A copy that can be handed over, if this process has the allocator and that has a segment for it."""
    if not isinstance(_state, _Installed):
        return None
    address = ctypes.c_void_p()
    block = _state.library.take(array.nbytes, ctypes.byref(address))
    if block is None:
        return None
    pinned = PinnedBlock(_state, block, address.value or 0, array.nbytes)
    copying.copy_array(Layout.of(array).view(sys.modules["numpy"].asarray(pinned)), array)
    return pinned


def _may_run_code(array: Array) -> bool:
    """Whether dropping it may run somebody's code, which could change the memory before it is copied."""
    base = array.base
    return bool(weakref.getweakrefcount(array)) or not (
        base is None
        or (
            type(base) is sys.modules["numpy"].ndarray
            and base.base is None
            and not weakref.getweakrefcount(base)
        )
    )


def block_under(value: Any) -> PinnedBlock | None:
    """The block of an array that `detach` made."""
    block = getattr(value.base, "base", None) if _state is not None and is_array(value) else None
    return block if type(block) is PinnedBlock and value.flags.forc and value.nbytes == block.nbytes else None


def why_copied(value: Any) -> str | None:
    """For the record of a large array that leaves a worker."""
    if _state is None or not is_array(value) or value.nbytes < MIN_BYTES:
        return None
    if isinstance(_state, str):
        return _state
    if (block := block_under(value)) is not None:
        return block.obstacle
    if not value.flags.forc:
        return "it is a strided view"
    owner = value
    while is_array(owner.base):
        owner = owner.base
    if not owner.flags.owndata:
        return "it does not own its memory, which is an argument's, a file's or another library's"
    if address_of(value) != address_of(owner):
        return "it starts inside another array"
    if value.nbytes <= owner.nbytes // 2:
        return "it is half of another array, or less"
    obstacle: bytes | None = _state.library.obstacle(address_of(owner))
    if obstacle is None:
        return "it was made on another thread, or before the worker's first call that had NumPy"
    if obstacle:
        return obstacle.decode()
    if _may_run_code(value):
        return "it has a weak reference, or is a view of a subclass's array"
    return "it is not a call's result, alone or in plain containers of 64 values at most"
