"""Count only the time that this program runs, so that being asleep or suspended times nothing out."""

from __future__ import annotations

import time

from ..background import Latch

_STEP_SECONDS = 0.25
_MAX_LATENESS_SECONDS = 0.25  # a wait that ends later than this was not ours to make


def step(latch: Latch, seconds: float) -> float:
    """Wait a short while for the latch, and return how much of that time counts."""
    wanted, started = min(seconds, _STEP_SECONDS), time.monotonic()
    latch.wait(wanted)
    return min(time.monotonic() - started, wanted + min(wanted, _MAX_LATENESS_SECONDS))


def wait_awake(latch: Latch, seconds: float) -> bool:
    """Wait until the latch is set, or this program has run for so long. Say whether it is set."""
    while seconds > 0 and not latch.is_set:
        seconds -= step(latch, seconds)
    return latch.is_set
