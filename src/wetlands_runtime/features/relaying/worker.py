"""On a cluster, a node stands between worker and host. Between node and worker, big blobs use shared memory.

- A frame that has blobs gets one more, which says where those that were taken out now are, and where
  the node has put the host's files.
- The sender keeps its segments until it knows that they have been taken. The node says so with a
  Release, and the worker by answering.
"""

from __future__ import annotations

import contextlib
import pickle
from collections.abc import Sequence
from typing import Any

from wetlands_transfer.engine import (
    PROTOCOL,
    moved_files,
    shared_blobs,
)

from ...wire.protocol import Frame, Message
from ...worker.host_connection import HostConnection


def lightened(blobs: Sequence[Any], moved: dict[str, str] | None = None) -> list[Any]:
    """What to send for blobs that have been through `shared_blobs.share`."""
    places = {
        at: (blob.payload, blob.nbytes)
        for at, blob in enumerate(blobs)
        if isinstance(blob, shared_blobs.SharedBlob)
    }
    light = [b"" if at in places else blob for at, blob in enumerate(blobs)]
    return [*light, pickle.dumps((places, moved or {}), PROTOCOL)] if light else []


def restored(light: Sequence[Any]) -> tuple[list[Any], bool]:
    """Invert `lightened`, and say whether any blob was in a segment."""
    blobs = list(light[:-1])
    places, moved = pickle.loads(light[-1]) if light else ({}, {})
    moved_files.update(moved)
    for at, (payload, nbytes) in places.items():
        blobs[at] = shared_blobs.view(payload, nbytes)
    return blobs, bool(places)


class RelayedConnection(HostConnection):
    """A connection to a node, which passes frames on to the host."""

    is_remote = True

    def send(self, message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> None:
        with contextlib.ExitStack() as stack:
            shared = []
            for blob in blobs:
                shared.append(shared_blobs.share(blob))
                stack.callback(shared_blobs.release, shared[-1])
            super().send(message, task, lightened(shared))
            if any(isinstance(blob, shared_blobs.SharedBlob) for blob in shared):
                self.wait_for_release()

    def opened(self, frame: Frame) -> Frame:
        """Only now, since the segments of a frame that came too late for its task may have gone."""
        return frame._replace(blobs=restored(frame.blobs)[0])
