import contextlib
import subprocess
import sys
import textwrap

import psutil
import pytest


@pytest.fixture
def start_host(tmp_path):
    """Start a host program in a process group of its own, as a terminal would."""
    started = []

    def start(source, *args):
        script = tmp_path / f"host{len(started)}.py"
        script.write_text(textwrap.dedent(source))
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "-u", script, *map(str, args)]
        started.append(subprocess.Popen(command, text=True, cwd=tmp_path, start_new_session=True, **pipes))
        return started[-1]

    yield start
    for host in started:
        with host, contextlib.suppress(psutil.NoSuchProcess):
            if host.poll() is None:
                host.kill()
