"""Send camera frames through shared memory. Workers import this from the host's copy."""

from __future__ import annotations

import threading
from typing import Any, Callable

import numpy as np

from wetlands_transfer import ArgumentTransferStrategy, TransferHandle
from wetlands_transfer.strategies import SharedMemoryTransfer

__all__ = ["Frame", "FrameTransfer"]


class Frame:
    """An exposure's pixels, with the lock that the acquisition holds while it writes them."""

    def __init__(self, pixels: np.ndarray, seconds: float) -> None:
        self.pixels = pixels
        self.seconds = seconds
        self.lock = threading.Lock()

    def __getstate__(self) -> tuple[np.ndarray, float]:
        return self.pixels, self.seconds

    def __setstate__(self, state: tuple[np.ndarray, float]) -> None:
        Frame.__init__(self, *state)


class FrameTransfer(ArgumentTransferStrategy):
    """A strategy that copies a frame's pixels under its lock, so that no half-written frame is sent."""

    name = "frames"
    leaves_machine = False

    def __init__(self) -> None:
        self._memory = SharedMemoryTransfer()

    def supports(self, value: Any) -> bool:
        return type(value) is Frame and self._memory.supports(value.pixels)

    def receiver_needs(self, value: Frame) -> tuple[str, ...]:
        return ("numpy",)

    def prepare(self, value: Frame) -> TransferHandle:
        return self._prepare(self._memory.prepare, value)

    def prepare_once(self, value: Frame) -> TransferHandle:
        return self._prepare(self._memory.prepare_once, value)

    def detach_result(self, value: Frame) -> Frame:
        return Frame(self._memory.detach_result(value.pixels), value.seconds)

    def finalize(self, payload: dict[str, Any]) -> Frame:
        return Frame(self._memory.finalize(payload["pixels"]), payload["seconds"])

    def cleanup_transfer(self, handle: TransferHandle) -> None:
        self._memory.cleanup_transfer(handle.resources["pixels"])

    def cleanup_can_wait(self, handle: TransferHandle) -> bool:
        return self._memory.cleanup_can_wait(handle.resources["pixels"])

    def cleanup_global(self) -> None:
        self._memory.cleanup_global()

    def _prepare(self, prepare: Callable[[Any], TransferHandle], frame: Frame) -> TransferHandle:
        with frame.lock:
            pixels = prepare(frame.pixels)
        payload = {"pixels": pixels.payload, "seconds": frame.seconds}
        return TransferHandle(payload, {"pixels": pixels, "nbytes": frame.pixels.nbytes})
