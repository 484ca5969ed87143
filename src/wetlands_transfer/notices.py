"""Warnings for the user that no call should fail for. Each is given once, however many calls meet it."""

from __future__ import annotations

import logging
from typing import Callable

_given: set[str] = set()
_forward: Callable[[str, str], None] | None = None


def warn_once(topic: str, text: str) -> None:
    """Log `text` to the logger "wetlands_transfer", unless there has been a warning on this topic."""
    if topic not in _given:
        _given.add(topic)
        if _forward is None:
            logging.getLogger("wetlands_transfer").warning("%s", text)
        else:
            _forward(topic, text)


def forget_warnings() -> None:
    """For a worker with a new host, whose user has seen none of them."""
    _given.clear()


def forward_warnings(forward: Callable[[str, str], None]) -> None:
    """For a worker, whose user reads the host's log."""
    global _forward
    _forward = forward
