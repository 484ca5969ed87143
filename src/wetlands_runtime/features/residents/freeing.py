"""Have workers free residents. That is a job of its own, so that a slow teardown counts against no call."""

from __future__ import annotations

from typing import Any

from wetlands_transfer import registry
from wetlands_transfer.engine import Packer
from wetlands_transfer.system import locks

from ...background import run_whole
from ...pool.job import Job, Terms
from ...pool.pool import Pool
from ...wire.protocol import Call
from .worker import Keep

_TEARDOWN_SECONDS = 60.0  # a worker that takes longer is replaced
_CALL = Call("the freeing of residents", "", "", [], None, None, None, kind=f"{__package__}.worker:forget")


class _Unwanted:
    """The keys that one worker has yet to be sent. While there are any, a job waits to take them all."""

    def __init__(self) -> None:
        self.keys: dict[str, bool] = {}  # with whether each is to go for good
        self.lock = locks.Lock()

    def pack(self, packer: Packer) -> list[Any]:
        with self.lock:
            keys, self.keys = self.keys, {}
        groups = [" ".join(key for key in keys if keys[key] is for_good) for for_good in (True, False)]
        return packer.pack([*groups], ["", ""], [None, None])


def free_in_workers(pool: Pool[Any], recipe: Keep, *, for_good: bool) -> None:
    """Each worker that has the resident frees it: now, or when it has finished its job.

    For good, a worker that was never sent it frees what its factory has made for earlier programs.
    """
    keys = [recipe.id, recipe.factory] if for_good else [recipe.id]
    if any(key in slot.has for slot in pool.slots for key in keys):
        run_whole(_free, pool, keys, for_good)


def _free(pool: Pool[Any], keys: list[str], for_good: bool) -> None:
    for slot in pool.slots:
        unwanted = slot.kept(_Unwanted)
        with unwanted.lock:
            if (key := next((key for key in keys if key in slot.has), None)) is None:
                continue
            slot.has.discard(key)
            unwanted.keys[key] = for_good
            if len(unwanted.keys) > 1:
                continue
        terms = Terms(timeout=None if pool.options.in_process else _TEARDOWN_SECONDS, is_upkeep=True)
        pool.send_when_idle(
            slot, Job(pool, _CALL, Packer(registry, pool.peer, "argument"), unwanted.pack, terms)
        )
