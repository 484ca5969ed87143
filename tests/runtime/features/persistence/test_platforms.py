"""Persistent workers under the imitation of macOS, and the places where they are ordinary ones."""

import os
import sys

import pytest
from platforms.test_macos import macos  # noqa: F401

from support import is_alive
from support.persistence import POSIX_ONLY, wait_for_end


@pytest.mark.skipif(sys.platform != "linux", reason="the imitation is made of Linux's loader and /proc")
@pytest.mark.needs("compiler", "long")
def test_under_the_imitation_of_macos(programs, macos, scratch_directory):  # noqa: F811
    source = """
        import numpy as np
        env.launch(persistent=True)
        image = np.arange(1 << 20)
        model = env.resident("work.py", "load", ("m", image))
        both = env.execute("work.py", "run", ("values[0].rest[0] + values[1]", model, image))
        assert (both == 2 * image).all()
        pid, serial = env.execute("work.py", "pid"), env.execute(model, "get")
        if sys.argv[1] == "crash":
            task = env.submit("work.py", "run", "os.abort()").wait_for(check=False)
            assert "SIGABRT" in str(task.exception)
            pid = env.execute("work.py", "pid")
        if sys.argv[1] == "stop":
            from wetlands_runtime.cli import main
            env.detach()
            main(["workers", "stop", "main"])
        say(pid, serial)
    """
    # A root that is too long for a socket's address, which without /proc needs a link.
    variables = {**macos, "WETLANDS_ROOT": str(programs.folder / ("long" * 25))}
    first = programs.run(source, "leave", env=variables)
    assert os.listdir(scratch_directory) == []
    pid, serial = programs.run(source, "crash", env=variables)
    assert serial == first[1] and not is_alive(first[0])
    assert programs.run(source, "stop", env=variables)[0] == pid
    wait_for_end(pid)


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows has no persistent workers")
@pytest.mark.portable
def test_on_windows_they_are_ordinary_with_one_warning(env, caplog):
    for _ in range(2):
        env.launch(persistent=True)
        pid = env.execute("os", "getpid")
        env.detach()
        assert not is_alive(pid)
    assert caplog.text.count("are not persistent, because on Windows") == 1


@POSIX_ONLY
def test_under_a_root_that_cannot_be_written_they_are_ordinary(programs, caplog):
    programs.root = programs.write("a file", "") / "root"
    assert not is_alive(programs.leave_one())
    assert caplog.text.count("are not persistent, because") == 1
