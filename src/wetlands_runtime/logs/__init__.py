"""Where workers' output goes: to the handlers that the program has set up, or else to standard error.

All of it passes the logger "wetlands_runtime.worker". A worker's own log record keeps its logger's name, and
also passes the host's logger of that name.
"""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterator
from typing import IO

worker_log = logging.getLogger("wetlands_runtime.worker")


class _Console(logging.Handler):
    """A handler that starts each line with its source. Jupyter replaces `sys.stderr`, so that is not kept."""

    def __init__(self, stream: IO[str] | None) -> None:
        super().__init__()
        self._stream = stream

    def emit(self, record: logging.LogRecord) -> None:
        source = "[{env_name}:{worker_index} {call_target}]".format_map(vars(record))
        logger = "" if record.name == worker_log.name else f"{record.levelname} {record.name}: "
        stream = self._stream or sys.stderr
        if stream is not None:
            stream.write(f"{source} {logger}{self.format(record)}\n")
            stream.flush()


_default = _Console(None)
_shown: logging.Handler | None = None


def show_logs(level: int = logging.INFO, stream: IO[str] | None = None) -> logging.Handler:
    """Choose how much of what workers print and log is shown, and where, whatever else logging does.

    Args:
        level: The lowest level to show. Standard output is INFO, and standard error is WARNING.
        stream: Where to print. By default, standard error.

    Returns:
        The handler, which takes the place of the one from an earlier call.
    """
    global _shown
    if _shown is not None:
        worker_log.removeHandler(_shown)
    _shown = _Console(stream)
    worker_log.addHandler(_shown)
    worker_log.setLevel(level)
    return _shown


def log_from_worker(
    level: int, text: str, *, env: str, worker: int, target: str, stream: str, logger: str = ""
) -> None:
    ours = list(_lineage(worker_log))
    named = [each for each in _lineage(logging.getLogger(logger)) if each.parent] if logger else []
    # A library that the host has imported too gives its logger a NullHandler, which is not the user's choice.
    handlers = [h for each in named for h in each.handlers if type(h) is not logging.NullHandler]
    if not named or named[-1].propagate:
        handlers += [handler for each in ours for handler in each.handlers]
    chosen = (each.level for each in (*named, *ours) if each.level and each.parent)
    unset = logging.NOTSET if logger else logging.INFO  # a record below INFO was asked for in the worker
    least = next(chosen, worker_log.getEffectiveLevel() if handlers else unset)
    if level < least or level <= worker_log.manager.disable or worker_log.disabled:
        return
    context = {
        "log_source": "execution",
        "env_name": env,
        "worker_index": worker,
        "call_target": target,
        "stream": stream,
    }
    record = worker_log.makeRecord(
        logger or worker_log.name, level, "", 0, "%s", (text,), None, extra=context
    )
    if all(each.filter(record) for each in (*named[:1], worker_log)):
        for handler in dict.fromkeys(handlers or [_default]):
            if level >= handler.level:
                handler.handle(record)


def _lineage(logger: logging.Logger | None) -> Iterator[logging.Logger]:
    while logger is not None:
        yield logger
        logger = logger.parent if logger.propagate else None
