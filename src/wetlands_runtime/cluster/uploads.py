"""Read a large blob off a Dask connection straight into shared memory.

In a message, Dask would read it into fresh memory, from which it had to be copied. So it follows its
request bare, on the same TCP or TLS stream. Both ends keep in step or drop the connection.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from typing import Any

from wetlands_transfer.engine import shared_blobs

UPLOAD_HANDLER = "wetlands-upload"
UPLOAD_BYTES = 4 << 20  # below this, the copy costs less than a request of its own
_PIECE_BYTES = 64 << 20  # OpenSSL counts bytes in an int


def can_upload(address: str) -> bool:
    return address.startswith(("tcp://", "tls://"))


async def upload(pool: Any, address: str, blob: Any, **fields: Any) -> None:
    comm = await pool.connect(address)
    try:
        await comm.write({"op": UPLOAD_HANDLER, "nbytes": len(blob), **fields})
        for piece in _pieces(blob):
            await comm.stream.write(piece)
        if await comm.read() is not True:
            raise ConnectionError("it did not take an array")
    except BaseException:
        comm.abort()
        raise
    finally:
        pool.reuse(address, comm)


async def download(comm: Any, nbytes: int, *, repeatable: bool) -> Any:
    """Return what `shared_blobs.share` would for the blob."""
    blob: Any = None
    try:
        blob, memory = await asyncio.to_thread(shared_blobs.reserve, nbytes, repeatable=repeatable)
        for piece in _pieces(memory):
            await comm.stream.read_into(piece)
    except BaseException:
        comm.abort()
        shared_blobs.release(blob)
        raise
    return blob


def _pieces(blob: Any) -> Iterator[memoryview]:
    view = memoryview(blob)
    return (view[at : at + _PIECE_BYTES] for at in range(0, len(view), _PIECE_BYTES))
