"""Give each job a worker whose files are the right ones, or else have that worker replaced.

- A call wants the files as they are when it is sent.
- All the jobs of one map, and the routines that a call calls, want each file as the first of them found it.
  So the host keeps that text, and a worker that has yet to import an edited file is given it.
  A job that is already running asks for the text as it imports the file.
- A job that finds the wrong files is not sent. Its worker ends, and the pool queues the job again.
"""

from __future__ import annotations

import contextlib
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

from wetlands_transfer.code.file_versions import checksum_if_there, source_file

from ...calls.options import CallOptions
from ...pool.job import Attachment, Job
from ...wire.protocol import Frame
from ..items.shared import SharedArguments
from .worker import EarlierTexts, MapsText

_last_texts: dict[str, tuple[int, bytes]] = {}  # so that a call need not read every file


@dataclass(frozen=True)
class Reloading:
    """The launch option."""

    def attach(self, options: CallOptions) -> None:
        options.attach(FileVersions(is_in_map=True))


def edited(checksums: Mapping[str, int]) -> list[str]:
    """The files that now have another text, or have gone.

    A file that the host has never read has not gone: it was temporary, or is on another machine.
    """
    found = ((path, old, checksum_if_there(path)) for path, old in [*checksums.items()])
    return [path for path, old, now in found if now != old and (now is not None or path in _last_texts)]


class FileVersions(Attachment):
    """The user's files as one call, or one map, has found them."""

    in_worker = f"{__package__}.worker:attach"
    is_inherited = True

    def __init__(self, *, is_in_map: bool = False) -> None:
        self._is_in_map = is_in_map
        self._checksums: dict[str, int] = {}
        self._texts: dict[str, bytes] = {}

    def options(self) -> bool:
        return self._is_in_map

    def on_new_job(self, job: Job) -> None:
        if SharedArguments not in job.attachments:  # the same options may serve many separate calls
            job.attachments[FileVersions] = FileVersions()

    def before_send(self, job: Job) -> bool:
        slot, found = job.slot, self._checksums.copy()
        loaded = slot.files.copy()
        others = {path: checksum for path, checksum in loaded.items() if path not in found}
        if edited(others) or any(loaded.get(path, checksum) != checksum for path, checksum in found.items()):
            with job.pool.lock:
                if slot.job is job:
                    slot.retire()
            return True
        self.on_files(job, others)
        if earlier := edited({path: found[path] for path in found.keys() - loaded.keys()}):
            slot.send(EarlierTexts(earlier), job.state.id, [self._texts[path] for path in earlier])
            slot.files.update({path: found[path] for path in earlier})
        return True

    def on_message(self, job: Job, frame: Frame) -> None:
        path = frame.message.path
        if path not in self._texts:
            with contextlib.suppress(OSError):
                text = self._texts.setdefault(path, source_file(path).read())
                self._checksums.setdefault(path, zlib.crc32(text))
        job.post(MapsText(path), [self._texts[path]] if path in self._texts else [])

    def on_files(self, job: Job, checksums: Mapping[str, int]) -> None:
        job.pool.files.update(checksums)  # so there is no warning that workers differ
        for path in checksums.keys() - self._checksums.keys():
            if (text := _text_with(path, checksums[path])) is not None:
                self._texts.setdefault(path, text)
                self._checksums.setdefault(path, checksums[path])


def _text_with(path: str, checksum: int) -> bytes | None:
    """None if the file was edited before we could read it."""
    known = _last_texts.get(path)
    if known is None or known[0] != checksum:
        with contextlib.suppress(OSError):
            text = source_file(path).read()
            known = _last_texts[path] = zlib.crc32(text), text
    return known[1] if known is not None and known[0] == checksum else None
