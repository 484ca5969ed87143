"""Send a worker's log records to the host, with their level and their logger's name.

They go through the pipe of standard error, so they keep their order with what is printed there, and come
from any thread or forked child, during a task or not.
"""

from __future__ import annotations

import contextlib
import json
import logging
import os
import sys

from .marks import RECORD_MARK

_MAX_BYTES = 60_000  # the host cuts longer lines


class RecordSender:
    """The step that takes a record to its handlers, with the host in place of those for the console.

    It is no handler of the root logger, since `logging.basicConfig` would then do nothing.
    """

    def __init__(self, pipe: int) -> None:
        self._pipe = pipe
        self._formatter = logging.Formatter()
        self._level = logging.root.level
        logging.Logger.callHandlers = lambda logger, record: self._deliver(logger, record)  # type: ignore[method-assign,assignment]
        self.show_debug(False)

    def show_debug(self, wanted: bool) -> None:
        """Set the root logger's level, unless the user's code has."""
        level = logging.DEBUG if wanted else logging.INFO
        if logging.root.level == self._level != level:
            logging.root.setLevel(level)
            self._level = level

    def _deliver(self, first: logging.Logger, record: logging.LogRecord) -> None:
        logger: logging.Logger | None = first
        is_shown = is_handled = False
        while logger is not None:
            is_shown = is_shown or logger is logging.root
            for handler in logger.handlers:
                is_handled = True
                if record.levelno < handler.level:
                    continue
                if type(handler) is logging.StreamHandler and handler.stream in (
                    sys.__stdout__,
                    sys.__stderr__,
                ):
                    is_shown = is_shown or bool(handler.filter(record))
                else:
                    handler.handle(record)
            logger = logger.parent if logger.propagate else None
        if is_shown or not is_handled:
            self._send(record)

    def _send(self, record: logging.LogRecord) -> None:
        try:
            text = self._formatter.format(record)
        except Exception as error:  # as in any handler, a bad format is not the caller's error
            text = f"Logging error at {record.pathname}:{record.lineno}: {error}"
        while len(line := json.dumps([record.levelno, str(record.name)[:1000], text])) > _MAX_BYTES:
            text = f"{text[: len(text) // 3]} ... {text[-len(text) // 3 :]}"
        with contextlib.suppress(OSError):
            os.write(self._pipe, b"%s%s\n" % (RECORD_MARK, line.encode()))
