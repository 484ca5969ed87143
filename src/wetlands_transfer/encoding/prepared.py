"""A value that is staged once and stands for itself in any number of calls."""

from __future__ import annotations

import threading
from typing import Any

from ..errors import TransferError
from ..pickling.pickler import buffer_at
from ..strategy import TransferHandle
from ..values.load_as import LoadAs
from .packer import Packer
from .parcel import TransferRecord
from .router import Router, StandIn
from .unpacking import unpack_one

_CLEANED = "this prepared value has been cleaned up. LoadAs env.prepare again."


class PreparedValue(TransferHandle, StandIn):
    """Owns a repeatable packer, and releases it when it is closed and no call still borrows it."""

    def __init__(self, packer: Packer, value: Any, name: str | None) -> None:
        try:
            if name is not None:
                packer.expect(name)
            parcel = packer.pack([value], ["value"], [name], copy=True)
        except BaseException:
            packer.release()
            raise
        super().__init__({"parcel": parcel}, {"packer": packer})
        self._packer = packer
        self._lock = threading.Lock()
        self._borrowers = 0
        self._closed = False

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<prepared value of {self._packer.nbytes:,} bytes{', cleaned up' * self._closed}>"

    def _stand_for(self, router: Router) -> Any:
        parcel = self.payload.get("parcel")
        if parcel is None:
            raise TransferError(_CLEANED)
        router.stand_ins.append(self)
        first = len(router.buffers)
        router.buffers += parcel
        return unpack_one, tuple(LoadAs(buffer_at, index) for index in range(first, len(router.buffers)))

    def borrow(self) -> list[TransferRecord]:
        """Keep the staged data until `give_back`, and say how it was staged."""
        with self._lock:
            if self._closed:
                raise TransferError(f"Cannot send an argument: {_CLEANED}")
            self._borrowers += 1
        return self._packer.records

    def give_back(self) -> None:
        with self._lock:
            self._borrowers -= 1
        self._release_if_unused()

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self.payload.clear()
        self._release_if_unused()

    @property
    def is_released(self) -> bool:
        return self._closed and not self._borrowers

    def _release_if_unused(self) -> None:
        if self.is_released:
            self._packer.release()
