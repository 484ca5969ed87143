"""A small process that outlives a killed host just long enough to clean up after it.

A worker cannot do this for itself: it may be stuck in native code that holds the GIL. The guardian reads
its standard input, which only the host can write to, and acts when that ends without a goodbye. This
file is also its script, and imports next to nothing until then. On Windows, workers die with the host
by themselves, and only their files are left to it.
"""

from __future__ import annotations

import os
import sys

TYPE_CHECKING = False  # importing `typing` would slow the script down
if TYPE_CHECKING:
    import subprocess

_GOODBYE = b"bye"
_IMPORT_NOW = "now"
_LONGEST_PAUSE = 5.0


class Guardian:
    """The host's handle on its guardian process, which is replaced if it dies.

    A host that has no Python to run it in borrows that of its first worker.
    """

    def __init__(self, mark: str, scratch_directory: str) -> None:
        import threading

        from . import hosts

        hosts.refuse_green_threads()
        self._arguments = [mark, scratch_directory]
        self._process: subprocess.Popen[bytes] | None = None
        self._keeper: threading.Thread | None = None
        self._workers: set[int] = set()
        self._lock = threading.RLock()
        self._dismissed = threading.Event()
        if python := hosts.own_python():
            self._begin(python, None)

    def watch(self, pid: int, python: str, variables: dict[str, str]) -> None:
        """Hear of a new worker, and of what it was started with."""
        with self._lock:
            if self._process is None:
                self._begin(python, variables)
            self._workers.add(pid)
            self._tell(b"%d" % pid)

    def forget(self, pid: int) -> None:
        with self._lock:
            self._workers.discard(pid)
            self._tell(b"%d" % -pid)

    def dismiss(self) -> None:
        with self._lock:
            self._dismissed.set()
            self._tell(_GOODBYE)
            self.disown()
        if self._process is not None:
            self._process.kill()  # it has nothing to finish, and may be still starting
            self._process.wait()
        if self._keeper is not None:
            self._keeper.join(_LONGEST_PAUSE)

    def disown(self) -> None:
        """Close our end. A forked child must, or the guardian would not see its parent die."""
        if self._process is not None and self._process.stdin is not None:
            self._process.stdin.close()

    def _begin(self, python: str, variables: dict[str, str] | None) -> None:
        from .. import background

        self._start(python, variables)
        self._keeper = background.start("guardian", self._keep_alive, python, variables)

    def _keep_alive(self, python: str, variables: dict[str, str] | None) -> None:
        import contextlib
        import time

        pause = 0.0
        while self._process is not None:
            started = time.monotonic()
            self._process.wait()
            # One that keeps dying at once, as it does if its Python has gone, is tried less and less often.
            pause = min(2 * pause + 0.005, _LONGEST_PAUSE) if time.monotonic() - started < 1 else 0
            self._dismissed.wait(pause)
            with self._lock, contextlib.suppress(OSError, RuntimeError):
                if self._dismissed.is_set():
                    return
                self.disown()
                self._start(python, variables)

    def _start(self, python: str, variables: dict[str, str] | None) -> None:
        import subprocess

        from wetlands_transfer.system import descriptors, signals

        from . import hosts, spawning

        folders = [*spawning.absolute(sys.path), *spawning.package_folders().values()]
        # A program that is one file unpacks itself into a folder, which goes when it is killed.
        when = _IMPORT_NOW if hosts.is_frozen() else "later"
        options = spawning.DETACHED
        if sys.platform == "win32" and variables is None:  # it starts no program, so it needs no console
            options = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.DETACHED_PROCESS}
        descriptors.fill_standard_streams()
        with signals.held_back():  # and it never lets them in, so it outlives a signal to the whole job
            self._process = subprocess.Popen(
                [python, "-I", "-S", spawning.source_of(__file__), *self._arguments, when, *folders],
                env=variables,
                cwd=os.path.abspath(os.sep),  # Windows cannot delete a process's working directory
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                bufsize=0,
                **options,
            )
        self._tell(b" ".join(b"%d" % pid for pid in self._workers))

    def _tell(self, words: bytes) -> None:
        if self._process is not None and self._process.stdin is not None and self._process.poll() is None:
            try:
                self._process.stdin.write(words + b"\n")
            except (OSError, ValueError):  # disowned; or it has died, and its successor will be told
                return


def _listen() -> set[int] | None:
    """Return the live workers when the host has died, or None if it said goodbye."""
    heard, parent = b"", os.getppid()
    while True:
        if sys.platform != "win32":
            import select

            # A fork by native code keeps the pipe open, so look at our parent too.
            if not select.select([0], [], [], 0.5)[0]:
                if os.getppid() == parent:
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


def _guard(mark: str, scratch_directory: str, when: str, *folders: str) -> None:
    sys.path += folders
    if when == _IMPORT_NOW:
        for module in ("wetlands_transfer.engine", "wetlands_runtime.processes.process", "psutil"):
            __import__(module)
    workers = _listen()
    if workers is None:
        return
    import time

    from wetlands_transfer.system import scratch

    if sys.platform != "win32":
        from wetlands_runtime.processes.process_tree import clear_all

        clear_all(mark, workers)
    for pause in (0, 0.1, 0.3, 0.6):  # a host with gigabytes mapped takes a while to drop its locks
        time.sleep(pause)
        scratch.sweep(scratch_directory)


if __name__ == "__main__":
    _guard(*sys.argv[1:])
