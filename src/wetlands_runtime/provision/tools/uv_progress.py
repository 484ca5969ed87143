"""How far uv has come, read from its output.

On a terminal uv draws a bar for each download. Elsewhere it writes a line when a download of over a
mebibyte begins, and another when it ends.
"""

from __future__ import annotations

import re
import time

from .output import Text
from .progress import report_amount

_SIZE = r"[\d.]+ ?(?:[KMGT]i)?B"
_BAR = re.compile(rf"(\S+) +-{{10,}} +({_SIZE})/({_SIZE})")
_BEGUN = re.compile(rf" *Downloading (\S+) (?:\(download\) )?\(({_SIZE})\)")
_ENDED = re.compile(r" *Downloaded (\S+)")
_WORK = re.compile(r"\b(?:Building|Updating) \S+(?: @ \S+)?")
_INSTALLING = re.compile(r"\[(\d+)/([1-9]\d*)\] (?:Installing wheels|\S+==)")
_WORTH_A_BAR_SECONDS = 1.0


class UvProgress:
    """A reader of one run's output, which tells the build's watcher of the downloads."""

    def __init__(self) -> None:
        self._done: dict[str, int] = {}
        self._sizes: dict[str, int] = {}
        self._told: set[str] = set()
        self._installing_since: float | None = None

    def __call__(self, output: Text) -> list[str]:
        """Take in a piece of output, and return the lines to show for it."""
        before = dict(self._done)
        lines = self._read_drawing(output.text) if output.is_drawing else self._read_line(output.text)
        if self._done != before and (total := sum(self._sizes.values())):
            report_amount("downloading", sum(self._done.values()), total)
        return lines

    def _read_line(self, line: str) -> list[str]:
        if match := _BEGUN.match(line):
            self._done[match[1]], self._sizes[match[1]] = 0, _bytes(match[2])
        elif (match := _ENDED.match(line)) and match[1] in self._sizes:
            self._done[match[1]] = self._sizes[match[1]]
        elif line.startswith(("Prepared ", "Installed ")):
            self._done = dict(self._sizes)
        return [line]

    def _read_drawing(self, drawing: str) -> list[str]:
        bars = _BAR.findall(drawing)
        if bars or "Preparing packages" in drawing:
            self._done = dict(self._sizes)  # a download whose bar has gone is complete
        for name, done, size in bars:
            self._sizes[name] = _bytes(size)
            self._done[name] = min(_bytes(done), _bytes(size))
        if match := _INSTALLING.search(drawing):
            self._installing_since = self._installing_since or time.monotonic()
            if time.monotonic() - self._installing_since > _WORTH_A_BAR_SECONDS:
                report_amount("copying packages", int(match[1]), int(match[2]))
        # The log gets the lines that uv would have written if it were not drawing.
        lines = [f"Downloading {name} ({size})" for name, _, size in bars if _bytes(size) > 1 << 20]
        new = [line for line in lines + _WORK.findall(drawing) if line not in self._told]
        self._told.update(new)
        return new


def _bytes(size: str) -> int:
    number = size.rstrip("KMGTiB ")
    return round(float(number) * (1 << 10 * "BKMGT".index(size[len(number) :].strip()[0])))
