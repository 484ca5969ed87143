"""Whether a file has changed."""

import os
import time

import pytest

from wetlands_transfer.code.file_versions import SourceFile, checksum_if_there, checksum_of

pytestmark = pytest.mark.portable


def test_only_the_text_counts_however_soon_it_is_written_again(tmp_path):
    path, seen = tmp_path / "a.py", []
    for number in range(200):
        path.write_text(f"x = {number % 2}")
        seen.append(checksum_of(str(path)))
    assert seen[0] != seen[1] and seen == seen[:2] * 100
    path.unlink()
    assert checksum_if_there(str(path)) is None


def test_a_file_that_has_settled_is_read_once(tmp_path, monkeypatch):
    path, reads = tmp_path / "a.py", []
    path.write_text("x = 1")
    file, later = SourceFile(os.fspath(path)), time.time_ns() + 10**10
    monkeypatch.setattr(time, "time_ns", lambda: later)
    monkeypatch.setattr(file, "read", lambda: reads.append(1) or path.read_bytes())
    assert file.checksum() == file.checksum() and reads == [1]
