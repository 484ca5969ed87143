"""The handles of one call. This is the only place that prepares values, and the only one to clean up."""

from __future__ import annotations

import logging
from typing import Any

from ..errors import TransferError
from ..routing.table import Entry
from ..strategy import TransferHandle
from ..system import forks

_log = logging.getLogger("wetlands_transfer")


class Handles:
    """A stack of transfer handles, each with the entry of the strategy that made it.

    Args:
        repeatable: Whether the payloads may be finalized more than once.
    """

    def __init__(self, *, repeatable: bool) -> None:
        self.made: list[tuple[Entry, Any]] = []
        self._repeatable = repeatable
        self._pid = forks.pid

    def prepare(self, name: str, entry: Entry, value: Any) -> TransferHandle:
        prepare = entry.get().prepare if self._repeatable else entry.hooks.prepare_once
        try:
            self.made.append((entry, prepare(value)))
        except TransferError:
            raise
        except Exception as error:
            raise TransferError(
                f"the strategy {name!r} failed to prepare this {type(value).__name__} "
                f"({type(error).__name__}: {error}). Mend that, or choose another strategy."
            ) from error
        handle = self.made[-1][1]
        if not isinstance(handle, TransferHandle):
            raise TransferError(
                f"prepare of the strategy {name!r} returned a {type(handle).__name__}. "
                "Return a TransferHandle, or define prepare_arg instead."
            )
        return handle

    def cleanup_can_wait(self) -> bool:
        for entry, handle in self.made:
            if entry.hooks.cleanup_can_wait is None or not entry.hooks.cleanup_can_wait(handle):
                return False
        return True

    def clean_up(self) -> None:
        """Run every hook, whatever any does. A second call, or a forked child, does nothing."""
        interruption: BaseException | None = None
        while self.made and self._pid == forks.pid:
            try:
                entry, handle = self.made.pop()
            except IndexError:  # another thread is at it too
                break
            try:
                if isinstance(handle, TransferHandle):
                    entry.get().cleanup_transfer(handle)
            except KeyboardInterrupt as error:
                interruption = error
            except BaseException:
                _log.exception("cleanup_transfer of %s failed", type(entry.loaded).__name__)
        if interruption is not None:
            raise interruption
