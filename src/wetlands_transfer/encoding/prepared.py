"""A value that is staged once and stands for itself in any number of calls."""

from __future__ import annotations

from typing import Any

from ..errors import TransferError
from ..pickling.pickler import buffer_at
from ..strategy import TransferHandle
from ..values.load_as import LoadAs
from .packer import Packer
from .parcel import TransferRecord
from .router import Router, StandIn
from .unpacking import unpack_one

_CLEANED = "this prepared value has been cleaned up. Call env.prepare again."


class PreparedValue(TransferHandle, StandIn):
    """A staged value. Its packer is released once it is closed or dropped, and no call still borrows it."""

    def __init__(self, packer: Packer, value: Any, name: str | None) -> None:
        try:
            if name is not None:
                packer.expect(name)
            parcel = packer.pack([value], ["value"], [name], copy=True)
            packer.snapshot.narrow(packer.used)
        except BaseException:
            packer.release()
            raise
        super().__init__({"parcel": parcel})
        self._packer = packer
        self._borrowers: set[int] = set()  # each change is one step, so Ctrl-C cannot miscount them
        self._closed = False

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<prepared value of {self._packer.nbytes:,} bytes{', cleaned up' * self._closed}>"

    def reduce_for(self, router: Router) -> Any:
        parcel = self.payload.get("parcel")
        if parcel is None:
            raise TransferError(_CLEANED)
        router.stand_ins.append(self)
        first = len(router.buffers)
        router.buffers += parcel
        return unpack_one, tuple(LoadAs(buffer_at, index) for index in range(first, len(router.buffers)))

    def borrow(self, borrower: int) -> list[TransferRecord]:
        """Keep the staged data until `give_back`, and say how it was staged."""
        self._borrowers.add(borrower)
        if self._closed:
            raise TransferError(f"Cannot send an argument: {_CLEANED}")
        return self._packer.records

    def give_back(self, borrower: int) -> None:
        self._borrowers.discard(borrower)
        self._release_if_unused()

    def close(self) -> None:
        self._closed = True
        self.payload.clear()
        self._release_if_unused()

    @property
    def is_released(self) -> bool:
        return self._closed and not self._borrowers

    def _release_if_unused(self) -> None:
        if self.is_released:
            self._packer.release()
