"""A small process that outlives a killed host just long enough to clean up after it.

A worker cannot do this for itself: it may be stuck in native code that holds the GIL. The guardian reads
its standard input, which only the host can write to, and acts when that ends without a goodbye. This
file is also its script, and imports next to nothing until then.
"""

from __future__ import annotations

import os
import sys

_GOODBYE = b"bye"


class Guardian:
    """The host's end."""

    def __init__(self, mark: str, scratch_directory: str) -> None:
        import subprocess

        from .spawning import DETACHED

        folders = [os.path.abspath(folder) for folder in sys.path if isinstance(folder, str) and folder]
        self._process = subprocess.Popen(
            [sys.executable, "-I", "-S", __file__, str(os.getpid()), mark, scratch_directory, *folders],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            **DETACHED,
        )

    def watch(self, pid: int) -> None:
        self._tell(b"%d" % pid)

    def forget(self, pid: int) -> None:
        self._tell(b"%d" % -pid)

    def dismiss(self) -> None:
        self._tell(_GOODBYE)
        self.disown()
        self._process.kill()  # it has nothing to finish, and may be still starting
        self._process.wait()

    def disown(self) -> None:
        """Close our end. A forked child must, or the guardian would not see its parent die."""
        assert self._process.stdin is not None
        self._process.stdin.close()

    def _tell(self, word: bytes) -> None:
        assert self._process.stdin is not None
        if self._process.poll() is None and not self._process.stdin.closed:
            try:
                self._process.stdin.write(word + b"\n")
            except (OSError, ValueError):  # someone killed it: the next start will sweep instead
                return


def _listen(host: int) -> set[int] | None:
    """Return the live workers when the host has died, or None if it said goodbye."""
    heard = b""
    while True:
        if sys.platform != "win32":
            import select

            # A fork by native code keeps the pipe open, so look at our parent too.
            if not select.select([0], [], [], 0.5)[0]:
                if os.getppid() == host:
                    continue
                break
        data = os.read(0, 4096)
        if not data:
            break
        heard += data
    workers: set[int] = set()
    for word in heard.split():
        if word == _GOODBYE:
            return None
        workers.add(int(word)) if int(word) > 0 else workers.discard(-int(word))
    return workers


def _guard(host: str, mark: str, scratch_directory: str, *folders: str) -> None:
    workers = _listen(int(host))
    if workers is None:
        return
    sys.path += folders
    import time

    from wetlands_runtime.pool.process_tree import kill_group, kill_marked
    from wetlands_transfer.engine import scratch

    if sys.platform != "win32":
        for worker in workers:
            kill_group(worker)
    kill_marked(mark, workers)
    for pause in (0, 0.1, 0.3, 0.6):  # a host with gigabytes mapped takes a while to drop its locks
        time.sleep(pause)
        scratch.sweep(scratch_directory)


if __name__ == "__main__":
    _guard(*sys.argv[1:])
