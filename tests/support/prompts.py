"""A person at a host's prompt: at a real terminal, or in a real Jupyter kernel."""

import contextlib
import os
import queue
import re
import select
import subprocess
import sys
import textwrap
import time

from . import kill_group

PROMPT = "(Pdb) "
SECONDS = 60
PRELUDE = """
import os, sys, threading, time
from wetlands_runtime import EnvironmentManager, ExecutionException, routine
manager = EnvironmentManager()
env = manager.load("other", os.environ["PYTHON"]) if "PYTHON" in os.environ else manager.main_environment
def attempt(function, *args, **kwargs):
    try:
        print("result:", function(*args, **kwargs))
    except Exception as error:
        print("error:", str(error).splitlines()[0])
"""
# Makes its standard input the terminal that controls it, as a shell does.
_LOGIN = (
    "import fcntl, os, sys, termios; fcntl.ioctl(0, termios.TIOCSCTTY); os.execv(sys.argv[1], sys.argv[1:])"
)


class Screen:
    """A program at a terminal."""

    def __init__(self, folder, arguments, variables):
        self.descriptor, theirs = os.openpty()
        self.text, self._at = "", 0
        self.process = subprocess.Popen(
            [sys.executable, "-c", _LOGIN, sys.executable, *arguments],
            cwd=folder,
            env={**os.environ, "TERM": "dumb", "HOME": str(folder), **variables},
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            start_new_session=True,
        )
        os.close(theirs)

    def until(self, wanted=PROMPT):
        """What has appeared since the last wait, up to this text."""
        deadline = time.monotonic() + SECONDS
        while wanted not in self.text[self._at :]:
            assert self._read(deadline), f"{wanted!r} never appeared:\n{self.text}"
        start, self._at = self._at, self.text.index(wanted, self._at) + len(wanted)
        return self.text[start : self._at]

    def type(self, text):
        os.write(self.descriptor, text.encode())

    def ask(self, command):
        self.type(f"{command}\n")
        return self.until().partition("\n")[2][: -len(PROMPT)]

    def rest(self):
        """All that appears until the program ends, which must be without an error or another prompt."""
        deadline = time.monotonic() + SECONDS
        while self._read(deadline):
            assert PROMPT not in self.text[self._at :], self.text
        assert self.process.wait(5) == 0, self.text
        return self.text[self._at :]

    def _read(self, deadline):
        with contextlib.suppress(OSError):
            if select.select([self.descriptor], [], [], max(deadline - time.monotonic(), 0))[0]:
                data = os.read(self.descriptor, 1 << 16).decode(errors="replace").replace("\r", "")
                self.text += data
                return bool(data)
        return False


@contextlib.contextmanager
def at_terminal(folder, program, *flags, python=None):
    (folder / "program.py").write_text(PRELUDE + textwrap.dedent(program))
    screen = Screen(folder, [*flags, "program.py"], {"PYTHON": str(python)} if python else {})
    try:
        yield screen
    finally:
        kill_group(screen.process)
        screen.process.wait()
        os.close(screen.descriptor)


class Notebook:
    """A Jupyter kernel, and a front end for it."""

    def __init__(self, manager, client):
        self.manager, self.client = manager, client

    def run(self, cell, answers=(), *, allow_stdin=True):
        """What the cell shows. An answer is a line to type, or a function to call at that prompt."""
        request = self.client.execute(textwrap.dedent(cell), allow_stdin=allow_stdin)
        answers, shown, deadline = list(answers), "", time.monotonic() + SECONDS
        while True:
            assert time.monotonic() < deadline, shown
            try:
                message = self.client.get_iopub_msg(timeout=0.05)
            except queue.Empty:
                with contextlib.suppress(queue.Empty):
                    asking = self.client.get_stdin_msg(timeout=0)
                    assert asking["parent_header"]["msg_id"] == request and answers, shown
                    shown += asking["content"]["prompt"]
                    answer = answers.pop(0)
                    answer() if callable(answer) else self.client.input(answer)
                continue
            content = message["content"]
            shown += content.get("text", "") + (f"{content['ename']}\n" if "ename" in content else "")
            if content.get("execution_state") == "idle" and message["parent_header"].get("msg_id") == request:
                assert not answers, shown
                return re.sub(r"\x1b\[[0-9;]*m", "", shown)


@contextlib.contextmanager
def notebook(folder, python=None):
    from jupyter_client.manager import KernelManager
    from jupyter_core.utils import ensure_event_loop

    variables = {"IPYTHONDIR": str(folder), **({"PYTHON": str(python)} if python else {})}
    manager = KernelManager(connection_file=str(folder / "kernel.json"), ip="127.0.0.1")
    manager.start_kernel(cwd=folder, env={**os.environ, **variables})
    client = manager.client()
    try:
        client.start_channels()
        client.wait_for_ready(SECONDS)
        book = Notebook(manager, client)
        book.run(PRELUDE)
        yield book
        book.run("manager.exit()")
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
        client.context.destroy()
        manager.context.destroy()
        ensure_event_loop().close()  # which the blocking client has made
