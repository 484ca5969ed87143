"""Values that are staged once, for any number of calls."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ..errors import TransferError
from ..pickling.pickler import buffer_at
from ..strategy import TransferHandle
from ..system.finalizers import from_finalizer
from ..values.load_as import LoadAs
from .packer import Packer
from .parcel import TransferRecord
from .router import Router, StandIn
from .unpacking import unpack_one

_CLEANED = "this prepared value has been cleaned up. Call env.prepare again."


class StagedValues:
    """A parcel whose packer is released once it is closed or dropped, and no call still borrows it.

    Attributes:
        parcel: It is empty after the release.
    """

    def __init__(
        self, packer: Packer, values: list[Any], paths: Sequence[str], names: Sequence[str | None]
    ) -> None:
        try:
            for name in filter(None, names):
                packer.expect(name)
            self.parcel: Sequence[Any] = packer.pack(values, paths, names, copy=True)
            packer.snapshot.narrow(packer.used)
        except BaseException:
            packer.release()
            raise
        self.packer = packer
        self._borrowers: set[int] = set()  # each change is one step, so Ctrl-C cannot miscount them
        self._closed = False
        packer.is_staged = True

    def __del__(self, from_finalizer: Any = from_finalizer) -> None:
        if hasattr(self, "_closed") and not self.packer.is_released:
            from_finalizer(self._close_dropped)

    def _close_dropped(self) -> None:
        self.close()  # which spares a call that another finalizer of the same cycle has begun with it
        self.packer.is_staged = False  # in case Ctrl-C has kept a borrower from giving it back

    @property
    def borrowed(self) -> list[Any]:
        """The stand-ins among its values."""
        return self.packer.borrowed

    @property
    def is_released(self) -> bool:
        return self._closed and not self._borrowers

    def lend_to(self, packer: Packer) -> None:
        """Keep the staged data until that packer is released."""
        packer.borrowed.append(self)
        self._borrowers.add(id(packer))

    def give_back(self, borrower: int) -> None:
        self._borrowers.discard(borrower)
        if self.is_released:
            self.parcel = ()
            self.packer.release()

    def close(self) -> None:
        self._closed = True
        self.give_back(0)


class PreparedValue(StagedValues, TransferHandle, StandIn):
    """A staged value, which stands for itself in a call's arguments."""

    def __init__(self, packer: Packer, value: Any, name: str | None) -> None:
        StagedValues.__init__(self, packer, [value], ["value"], [name])
        TransferHandle.__init__(self, {})

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<prepared value of {self.packer.nbytes:,} bytes{', cleaned up' * self._closed}>"

    def reduce_for(self, router: Router) -> Any:
        parcel = self.parcel
        if self._closed:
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
        return self.packer.records
