"""A receiver that cannot open our segments. tests/platforms has real ones."""

import numpy as np
import pytest

from wetlands_transfer import ArgumentTransferStrategy, TransferError, registry
from wetlands_transfer.encoding.packer import Packer
from wetlands_transfer.peer import Peer
from wetlands_transfer.strategies import SharedMemoryTransfer

from support import LARGE


class Wrapping(ArgumentTransferStrategy):
    fallback_when_full = "file"

    def prepare(self, value):
        return SharedMemoryTransfer().prepare(value)

    def finalize(self, payload):
        return SharedMemoryTransfer().finalize(payload)


@pytest.mark.parametrize("kind", [SharedMemoryTransfer, Wrapping])
def test_any_strategy_that_uses_our_segments_learns_that_they_are_out_of_reach(kind):
    registry.register_strategy("mine", kind())
    packer = Packer(registry, Peer("the worker", memory_obstacle="it is walled in"), "argument", "mine")
    image = np.ones(LARGE, np.uint8)
    try:
        packer.pack([image], ["args[0]"], [None])
        with pytest.raises(TransferError, match="the worker cannot open our shared memory: it is walled in"):
            packer.pack([image], ["args[0]"], ["mine"])
    finally:
        packer.release()
    (record,) = packer.records
    assert record.strategy == "file" and "walled in" in record.reason
    strategy = SharedMemoryTransfer()
    strategy.cleanup_transfer(strategy.prepare(image))
