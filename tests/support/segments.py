"""How much memory segments really hold, on Linux."""

import contextlib
import os


def bytes_in_segments(pid="self"):
    """The pages of the segments that a process has open."""
    sizes = {}
    for entry in os.scandir(f"/proc/{pid}/fd"):
        with contextlib.suppress(OSError):
            if os.readlink(entry.path).startswith("/memfd:wetlands-"):
                status = os.stat(entry.path)
                sizes[status.st_ino] = status.st_blocks * 512
    return sum(sizes.values())
