"""The Dask tasks by which the scheduler decides where and when a job runs.

A placeholder carries no job. When Dask starts one, the host hears of it and sends that node the oldest
waiting job, but only the first time. So Dask may steal, repeat or recompute placeholders, and no job runs
twice. Only the pool's own thread uses this.
"""

from __future__ import annotations

import os
import time
from typing import Any, NamedTuple

from .node import placeholder

_STALE_SECONDS = 0.25
_MAX_DEMAND = 1000


class _Issued(NamedTuple):
    """A placeholder that has not started."""

    future: Any
    nodes: dict[str, str]
    at: float


class Placeholders:
    """One pool's placeholders."""

    def __init__(self, client: Any, environment: str) -> None:
        self._client = client
        self._prefix = f"wetlands_{environment}"
        self._issued: dict[str, _Issued] = {}
        self._started: list[Any] = []
        self._demand: list[Any] = []

    def keep_issued(self, count: int, nodes: dict[str, str]) -> None:
        """Have `count` of them waiting, for the nodes that have an idle worker: their names by address."""
        now = time.monotonic()
        for key, issued in list(self._issued.items()):
            # It may be waiting for a node that is lost, or busy with other work, while another has come free.
            if issued.nodes != nodes and now - issued.at > _STALE_SECONDS:
                self._issued.pop(key).future.release()
        while len(self._issued) > count:
            self._issued.popitem()[1].future.release()
        while len(self._issued) < count:
            key = f"{self._prefix}-{os.urandom(16).hex()}"
            # As bytes, or Dask would take the key among the arguments for a dependency.
            future = self._client.submit(placeholder, key.encode(), nodes, key=key, workers=list(nodes))
            self._issued[key] = _Issued(future, nodes, now)

    def redeem(self, key: str) -> bool:
        """Say whether a placeholder that has started is good for a job."""
        issued = self._issued.pop(key, None)
        if issued is not None:
            self._started.append(issued.future)  # while we hold it, Dask knows that its node is at work
        return issued is not None

    def show_demand(self, count: int) -> None:
        """Keep a task that no node can run for each job without a worker, so adaptive clusters grow."""
        while len(self._demand) > count:
            self._demand.pop().release()
        while len(self._demand) < min(count, _MAX_DEMAND):
            key = f"{self._prefix}_waiting-{os.urandom(16).hex()}"
            self._demand.append(self._client.submit(bool, key=key, resources={"wetlands-waiting": 1}))

    def tidy(self) -> BaseException | None:
        """Forget those that are over. Return the error of one that Dask could not run, if there is any."""
        error = None
        self._started = [future for future in self._started if not future.done()]
        for key, issued in list(self._issued.items()):
            if issued.future.done():
                del self._issued[key]
                error = issued.future.exception() if issued.future.status == "error" else error
        return error

    def close(self) -> None:
        for future in (*(issued.future for issued in self._issued.values()), *self._started, *self._demand):
            future.release()
