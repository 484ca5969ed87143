"""A node's messages, until the host polls for them. There is room for only so many, and senders wait."""

from __future__ import annotations

import asyncio
import contextlib
import threading

from .messages import POLL_SECONDS, NodeMessage

_MAX_MESSAGES = 1000
_MAX_BYTES = 64 << 20


class OutgoingMessages:
    """A bounded queue. Make it and `take` from it on the event loop. Any other thread may `put`."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._arrived = asyncio.Event()
        self._room = threading.Condition()
        self._letters: list[NodeMessage] = []
        self._bytes = 0
        self._closed = False

    def put(self, message: NodeMessage) -> None:
        with self._room:
            self._room.wait_for(lambda: len(self._letters) < _MAX_MESSAGES and self._bytes < _MAX_BYTES)
            if self._closed:
                return
            self._letters.append(message)
            self._bytes += sum(map(len, message.blobs))
        with contextlib.suppress(RuntimeError):  # the Dask worker has ended
            self._loop.call_soon_threadsafe(self._arrived.set)

    async def take(self) -> list[NodeMessage]:
        timer = self._loop.call_later(POLL_SECONDS, self._arrived.set)
        await self._arrived.wait()
        timer.cancel()
        self._arrived.clear()
        return self._empty()

    def close(self) -> None:
        self._closed = True
        self._empty()

    def _empty(self) -> list[NodeMessage]:
        with self._room:
            messages, self._letters, self._bytes = self._letters, [], 0
            self._room.notify_all()
        return messages
