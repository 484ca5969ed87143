"""The "pickle" strategy."""

from __future__ import annotations

from typing import Any

from ..memory.room import check_room
from ..pickling.pickler import dumps
from ..pickling.unpickler import loads
from ..strategy import ArgumentTransferStrategy, TransferHandle


class PickleTransfer(ArgumentTransferStrategy):
    """The strategy for anything that cloudpickle can carry, with arrays that NumPy 1 and 2 both read.

    In a call, this strategy is the message's own pickle, which holds a value's structure, and every value
    inside is resolved on its own. Large arrays travel beside the pickle, not in it.
    """

    name = "pickle"
    stays_inline = True

    def prepare(self, value: Any) -> TransferHandle:
        body, buffers = dumps(value)
        check_room(sum(map(len, buffers)))
        return TransferHandle({"pickle": body, "buffers": [bytes(buffer) for buffer in buffers]})

    def finalize(self, payload: dict[str, Any]) -> Any:
        return loads(payload["pickle"], payload["buffers"])
