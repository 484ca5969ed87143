"""The "file" strategy."""

from __future__ import annotations

import contextlib
from typing import Any

from ..arrays import Layout, check_payload, field, is_array, is_raw_array
from ..strategy import TransferHandle, unsupported
from ..values import memmaps
from .disk import DiskStrategy, new_file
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
        if not self.supports(value):
            raise unsupported(self, value)
        description = binary.describe(value)
        if description is not None:
            return self._prepare_binary(value, description)
        reference = memmaps.refer(value)
        if reference is not None:
            if self.leaves_machine:
                reference["device"] = None
            return TransferHandle(reference, {"source": value})
        layout = Layout.of(value)
        with new_file(self, ".npy", layout.nbytes) as (path, file):
            npy.write(file, value, layout)
        return TransferHandle({"path": path, "layout": layout.describe()}, {"path": path})

    def _prepare_binary(self, value: Any, description: dict[str, Any]) -> TransferHandle:
        known, size = binary.known_size(value), 0
        pieces = contextlib.closing(binary.pieces(value))
        with new_file(self, ".bin", lambda: max(known, size)) as (path, file), pieces as each:
            for piece in each:
                size += len(piece)
                file.write(piece)
        return TransferHandle({"path": path, "size": size, **description}, {"path": path, "nbytes": size})

    def finalize(self, payload: dict[str, Any]) -> Any:
        check_payload(payload)
        if "memmap" in payload:
            return memmaps.follow(payload)
        path = field(payload, "path", str)
        with loading(path):
            if "kind" in payload:
                return binary.read(path, payload)
            return npy.read(path, Layout.parse(payload.get("layout")))
