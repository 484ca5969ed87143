"""Everything that a test could leave behind."""

import contextlib
import gc
import glob
import mmap
import os
import sys
import threading
import time
import types
import weakref
import zlib

import psutil

from wetlands_transfer.memory import idle

PATIENCE = 5.0  # seconds


if sys.platform == "win32":  # which does not list a process's sections, so each view is noted as it is made
    from wetlands_transfer.memory import windows

    _views = weakref.WeakKeyDictionary()

    class NotedView(mmap.mmap):
        def __init__(self, *_, tagname=None, **__):
            if tagname and not tagname.endswith("-private"):
                _views[self] = tagname

    windows.mmap = types.SimpleNamespace(**{**vars(mmap), "mmap": NotedView})


def mapped_segments(pid="self"):
    """The names of our segments that a process has mapped. Only Linux tells of another process."""
    if sys.platform != "linux":
        return set(_views.copy().values()) if sys.platform == "win32" and pid == "self" else set()
    with open(f"/proc/{pid}/maps") as maps:
        paths = (line.split(None, 5)[-1].strip() for line in maps)
        return {path for path in paths if path.startswith(("/memfd:wetlands-", "/dev/shm/wetlands-"))}


def named_segments():
    """Those in /dev/shm that this process or any descendant made, alive or dead. They inherit its tag."""
    tag = zlib.crc32(os.environb[b"WETLANDS_SHM_TAG"]) >> 8 if sys.platform == "linux" else 0
    return set(glob.glob(f"/dev/shm/wetlands-{tag:06x}*"))


def is_open(number):
    with contextlib.suppress(OSError):
        return bool(os.fstat(number))
    return False


def descriptors():
    if sys.platform != "linux":
        return {number for number in range(256) if is_open(number)}
    found = set()
    for number in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):  # the listing's own
            found.add(f"{number} -> {os.readlink(f'/proc/self/fd/{number}')}")
    return found


def holdings(scratch):
    return {
        "segment": mapped_segments() | named_segments(),
        "temp file": set(os.listdir(scratch)),
        "descriptor": descriptors(),
        "thread": set(threading.enumerate()),
        "child process": set(psutil.Process().children(recursive=True)),
    }


def leaked_since(before, scratch):
    """What is held now and was not before, once threads have had time to end. Idle caches do not count."""
    deadline = time.monotonic() + PATIENCE
    for attempt in range(10_000):
        idle.trim()
        leaks = {kind: new for kind, now in holdings(scratch).items() if (new := now - before[kind])}
        if not leaks or time.monotonic() > deadline:
            break
        time.sleep(0.01)
        if attempt % 20 == 2:
            gc.collect()
    return leaks
