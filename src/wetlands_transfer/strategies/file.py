"""The "file" strategy."""

from __future__ import annotations

import contextlib
from typing import Any

from ..arrays import Layout, check_payload, field, is_array, is_raw_array
from ..strategy import TransferHandle
from ..values import memmaps
from .disk import DiskStrategy, new_file, prepared
from .formats import binary, npy
from .formats.files import loading


class FileTransfer(DiskStrategy):
    """The strategy that writes an array to a .npy file, which the receiver maps copy-on-write.

    Also carries bytes, bytearrays, memoryviews, BytesIO objects and open binary files. A read-only
    `np.memmap`, or a view of one, goes by reference.

    Args:
        directory: Where to keep the files, in an owner-only folder. By default, the temporary folder.
    """

    name = "file"

    def supports(self, value: Any) -> bool:
        if is_raw_array(value):
            return npy.descr(value.dtype) is not None or memmaps.refer(value) is not None
        return binary.describe(value) is not None

    def goes_by_reference(self, value: Any) -> bool:
        return is_array(value) and value.base is not None and memmaps.refer(value) is not None

    def receiver_needs(self, value: Any) -> tuple[str, ...]:
        return ("numpy",) if is_array(value) else ()

    def prepare(self, value: Any) -> TransferHandle:
        return prepared(self, self._fill, value)

    def _fill(self, handle: TransferHandle, value: Any) -> None:
        description = binary.describe(value)
        if description is not None:
            self._write_binary(handle, value)
            handle.payload.update(description)
        elif (reference := memmaps.refer(value)) is not None:
            handle.payload.update(reference, device=None if self.leaves_machine else reference["device"])
            handle.resources["source"] = value
        else:
            layout = Layout.of(value)
            with new_file(self, handle, ".npy", layout.nbytes) as file:
                npy.write(file, value, layout)
            handle.payload["layout"] = layout.describe()

    def _write_binary(self, handle: TransferHandle, value: Any) -> None:
        known, size = binary.known_size(value), 0
        pieces = contextlib.closing(binary.pieces(value))
        with new_file(self, handle, ".bin", lambda: max(known, size)) as file, pieces as each:
            for piece in each:
                size += len(piece)
                file.write(piece)
        handle.payload["size"] = handle.resources["nbytes"] = size

    def finalize(self, payload: dict[str, Any]) -> Any:
        check_payload(payload)
        if "memmap" in payload:
            return memmaps.follow(payload)
        path = field(payload, "path", str)
        with loading(path):
            if "kind" in payload:
                return binary.read(path, payload)
            return npy.read(path, Layout.parse(payload.get("layout")))
