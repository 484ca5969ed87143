"""The "shared_memory" strategy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..arrays import Layout, check_payload, damaged, is_array, is_raw_array
from ..memory import allocator, copying, idle, reach, receiving, sending, shared
from ..memory.segment import Mapping
from ..strategy import ArgumentTransferStrategy, TransferHandle, unsupported

if TYPE_CHECKING:
    from ..arrays import Array

# Smaller arrays are copied out on arrival, so that keeping any number of them uses up no mappings.
_LEND_BYTES = 1 << 16


class SharedMemoryTransfer(ArgumentTransferStrategy):
    """The strategy that copies an array once, into reused shared memory, and gives the receiver a view.

    Also carries bytes and bytearrays, which the receiver has to copy out. Arrays from `shared_empty` and
    `shared_copy` go by reference, and a worker's new result is not copied at all.
    """

    name = "shared_memory"
    leaves_machine = False
    fallback_when_full = "file"

    def supports(self, value: Any) -> bool:
        return type(value) in (bytes, bytearray) or is_raw_array(value)

    def goes_by_reference(self, value: Any) -> bool:
        return is_array(value) and value.base is not None and shared.block_of(value) is not None

    def prepare(self, value: Any) -> TransferHandle:
        reach.check()
        return self._prepare(value, repeatable=True)

    def detach_result(self, value: Any) -> Any:
        """A result that was born in a segment is handed over, if nothing else in the worker reaches it."""
        return allocator.detach(value) if is_raw_array(value) else value

    def prepare_once(self, value: Any) -> TransferHandle:
        """The one receiver gets the segment itself, which is faster to write to than a private view."""
        reach.check()
        if (handle := _hand_over(allocator.block_under(value), value)) is not None:
            handle.resources["note"] = "handed over with no copy"
            return handle
        cause = allocator.why_copied(value)
        if cause is None or not is_raw_array(value) or self.goes_by_reference(value):
            return self._prepare(value, repeatable=False)
        handle = _hand_over(allocator.copy_to_block(value), value) or self._prepare(value, repeatable=False)
        handle.resources["note"] = f"copied, because {cause}"
        return handle

    def _prepare(self, value: Any, *, repeatable: bool) -> TransferHandle:
        if not self.supports(value):
            raise unsupported(self, value)
        if isinstance(value, (bytes, bytearray)):

            def fill(mapping: Mapping) -> None:
                mapping.memory(len(value))[:] = value

            reusable, payload = sending.write(len(value), fill, repeatable=repeatable)
            payload.update(length=len(value), mutable=isinstance(value, bytearray))
        else:
            block = shared.block_of(value)
            if block is not None:
                return TransferHandle(shared.refer(value, block), {"block": block})
            layout = Layout.of(value)

            def fill(mapping: Mapping) -> None:
                copying.copy_into(mapping, value, layout)

            reusable, payload = sending.write(layout.nbytes, fill, repeatable=repeatable)
            payload["layout"] = layout.describe()
        return TransferHandle(payload, {"reusable": reusable})

    def finalize(self, payload: dict[str, Any]) -> Array | bytes | bytearray:
        check_payload(payload)
        if "shared" in payload:
            return shared.follow(payload)
        if "length" in payload:
            length = payload["length"]
            if type(length) is not int:
                raise damaged("its length is not a number")
            window = receiving.receive(payload, length)
            return (bytearray if payload.get("mutable") else bytes)(window.mapping.memory(length))
        layout = Layout.parse(payload.get("layout"))
        data = receiving.receive(payload, layout.nbytes).as_bytes()
        return layout.view(data if layout.nbytes >= _LEND_BYTES else data.copy())

    def cleanup_transfer(self, handle: TransferHandle) -> None:
        handle.resources.pop("block", None)
        reusable = handle.resources.pop("reusable", None)
        if reusable is not None:
            sending.retire(reusable)
        pinned = handle.resources.pop("pinned", None)
        if pinned is not None:
            pinned.retire()

    def cleanup_can_wait(self, handle: TransferHandle) -> bool:
        return "block" not in handle.resources  # a segment only becomes idle

    def cleanup_global(self) -> None:
        idle.trim()


def _hand_over(block: allocator.PinnedBlock | None, array: Array) -> TransferHandle | None:
    payload = None if block is None else block.hand_over()
    if payload is None:
        return None
    payload["layout"] = Layout.of(array).describe()
    return TransferHandle(payload, {"pinned": block})
