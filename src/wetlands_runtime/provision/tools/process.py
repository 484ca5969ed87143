"""Running a build's tools: their output is shown as it comes, and quoted if they fail.

No tool outlives the call that started it, even when that call is interrupted.
"""

from __future__ import annotations

import collections
import contextlib
import logging
import os
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from wetlands_transfer.engine import scratch

from ..errors import ProvisionError

_log = logging.getLogger("wetlands_runtime.provision")
_QUOTED_LINES = 200


def report(name: str, message: str) -> None:
    """Show one line of progress, unless WETLANDS_QUIET is set. It is logged either way."""
    _log.info("[%s] %s", name, message)
    if os.environ.get("WETLANDS_QUIET", "0") in ("", "0") and sys.stderr is not None:
        with contextlib.suppress(OSError, ValueError):  # a closed terminal must not fail a build
            print(f"[{name}] {message}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def temporary_folder() -> Iterator[Path]:
    """A private folder for a tool's input and output. If we are killed, the core's sweep removes it."""
    path = scratch.new_path()
    try:
        os.mkdir(path)
        yield Path(path)
    finally:
        scratch.remove(path)


def run(
    name: str, step: str, command: Sequence[str | Path], environ: Mapping[str, str], cwd: Path | None = None
) -> None:
    """Run one `step` (a phrase like "installing pip packages") for the environment `name`."""
    report(name, step)
    try:
        process = subprocess.Popen(
            command,
            env=environ,
            cwd=cwd,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            errors="replace",
        )
    except OSError as error:
        raise ProvisionError(f"environment {name!r}: {step} could not start: {error}") from error
    output: collections.deque[str] = collections.deque(maxlen=_QUOTED_LINES)
    with process:
        try:
            for line in process.stdout or ():
                if line.strip():
                    output.append(line.rstrip())
                    report(name, f"  {output[-1]}")
            process.wait()
        except BaseException:
            _kill_tree(process)
            raise
    if process.returncode:
        heading = f"environment {name!r}: {step} failed with exit status {process.returncode}."
        raise ProvisionError("\n".join([heading, *output]))


def _kill_tree(process: subprocess.Popen[str]) -> None:
    import psutil

    with contextlib.suppress(psutil.Error):
        parent = psutil.Process(process.pid)
        parent.suspend()  # or a shell would go on to its next command as its children die
        for child in parent.children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()
    process.kill()
    process.wait()
