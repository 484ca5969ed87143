"""Temporary paths: refused when there is no room, and never stranded."""

import contextlib
import gc
import itertools
import linecache
import os
import shutil
import sys

import pytest

from wetlands_transfer import NoSpaceError
from wetlands_transfer.memory import idle, sending
from wetlands_transfer.system import scratch

from support import leaks

pytestmark = pytest.mark.system


@pytest.mark.parametrize("known", [int, lambda size: lambda: size])
def test_what_cannot_fit_is_refused_before_anything_is_written(scratch_directory, known):
    size = 2 * shutil.disk_usage(scratch_directory).total
    with (
        pytest.raises(NoSpaceError, match=f"{size:,} bytes needed"),
        scratch.writing(".bin", None, owner=None, nbytes=known(size)),
    ):
        pytest.fail("the writer was let in")
    assert not os.listdir(scratch_directory)


@pytest.mark.skipif(sys.platform == "win32", reason="there the open lock file keeps the folder")
def test_a_folder_that_a_cleaner_has_taken_is_made_again_and_locked(scratch_directory):
    lost = scratch.new_path()
    shutil.rmtree(scratch_directory)
    with scratch.writing(".bin", None, owner=None, nbytes=0) as path, open(path, "wb"):
        assert scratch.sweep() == []
    assert os.stat(os.path.dirname(path)).st_mode & 0o777 == 0o700
    scratch.remove(lost), scratch.remove(path)
    assert not os.listdir(scratch_directory)


@contextlib.contextmanager
def interrupted_at(count):
    """Raise KeyboardInterrupt at the nth line in `system` and `memory`. Yields a list of where that was."""
    lines, places = itertools.count(), []

    def trace(frame, event, _):
        folder = os.path.basename(os.path.dirname(frame.f_code.co_filename))
        if folder not in ("scratch", "system", "memory") or frame.f_globals is globals():
            return None
        if frame.f_code.co_name in ("close", "number", "__del__") and frame.f_back.f_code.co_name != "drop":
            return None  # perhaps a finalizer, whose exceptions Python discards
        # A `with` line is traced again on the way out, at a moment when Python takes no signal.
        is_with = linecache.getline(frame.f_code.co_filename, frame.f_lineno).lstrip().startswith("with ")
        if event == "line" and not is_with and next(lines) == count:
            places.append((frame.f_code.co_filename, frame.f_lineno))
            raise KeyboardInterrupt
        return trace

    sys.settrace(trace)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield places
    finally:
        sys.settrace(None)


@pytest.mark.parametrize("elsewhere", [False, True])
def test_ctrl_c_at_any_line_strands_no_folder(scratch_directory, tmp_path, elsewhere):
    directory = str(tmp_path) if elsewhere else None
    descriptors = leaks.descriptors()
    for count in itertools.count():
        path = ""
        with interrupted_at(count) as places:
            with scratch.writing(".bin", directory, owner=None, nbytes=0) as path, open(path, "wb"):
                pass
            scratch.remove(path)
        if places and linecache.getline(*places[0]) == "    try:\n":
            scratch.remove(path)  # it came before `remove` had begun, and so is the caller's to repeat
        assert not os.listdir(scratch_directory) and not os.listdir(tmp_path), places
        if not places:
            break
    assert count > 40 and leaks.descriptors() == descriptors


def test_ctrl_c_at_any_line_strands_no_segment(backend, scratch_directory):
    for count in itertools.count():
        with interrupted_at(count) as places:
            sending.retire(sending.write_bytes(b"value")[0])
            idle.trim()
        idle.trim()
        if leaks.mapped_segments():
            gc.collect()
        assert not (leaks.mapped_segments() or leaks.named_segments() or os.listdir(scratch_directory)), (
            places
        )
        if not places:
            break
    assert count > 40
