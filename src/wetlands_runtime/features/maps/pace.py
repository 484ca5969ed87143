"""How many items a job of a map should have, from how the last jobs went. There is no I/O here."""

from __future__ import annotations

from .batch import SMALL_BYTES
from .pipes import MAX_ITEMS

JOB_SECONDS = 0.02
_QUICK_SECONDS = 0.002  # only items this quick are worth a deep queue
_TASKS_PER_WORKER = 16
_MAX_CHUNK = 10_000
_GROWTH = 8


class Pace:
    """What is known of a map's items.

    Attributes:
        size: How many small items the next run should have, or how many items the next chunk.
        result_bytes: What to expect of each item or chunk.
        ahead: How many items or chunks may be taken for each worker, beyond those that the consumer has had.
    """

    def __init__(self, size: int, *, may_run_far: bool) -> None:
        self.size = size
        self.result_bytes = 0
        self.ahead = _TASKS_PER_WORKER
        self._is_quick = False
        self._may_run_far = may_run_far

    @property
    def queued(self) -> int:
        """How many jobs may be under way for each worker, if none is a run."""
        return _TASKS_PER_WORKER if self._is_quick else 2

    def note_items(self, count: int, seconds: float, result_bytes: int, *, may_run: bool) -> None:
        self._is_quick = seconds < _QUICK_SECONDS * count
        self.result_bytes = max(result_bytes // count, self.result_bytes // 2)
        if may_run:
            # A large result ends a run, so runs that are longer than the way to it gain nothing.
            most = (
                min(_GROWTH * max(count, self.size), MAX_ITEMS) if result_bytes <= count * SMALL_BYTES else 1
            )
            self.size = max(1, min(int(count * JOB_SECONDS / max(seconds, 1e-6)), most))
            if self.size > 1 and self._may_run_far:
                self.ahead = MAX_ITEMS

    def note_chunk(self, count: int, seconds: float, result_bytes: int, most_bytes: int | None) -> None:
        """With `most_bytes`, fit the next chunk to the time and to those bytes."""
        self.result_bytes = max(result_bytes, self.result_bytes // 2)
        if most_bytes is not None:
            fit = min(JOB_SECONDS / max(seconds, 1e-6), most_bytes / max(result_bytes, 1), _GROWTH)
            self.size = max(1, min(int(count * fit), _MAX_CHUNK))
