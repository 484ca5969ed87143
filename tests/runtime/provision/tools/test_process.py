"""Tools and commands that leave a process behind, and hosts that make a child's end hard to see."""

import contextlib
import os
import signal
import sys
import time

import psutil
import pytest

from wetlands_runtime import ProvisionError
from wetlands_runtime.provision.tools import interpreters, process

from support import packages

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="POSIX shells and signals"),
    pytest.mark.any_host,
]

# It holds the output that it inherited, and writes to it, until it is killed.
SERVER = '(while :; do echo serving; echo >> "$SERVERS.beats"; sleep 0.05; done) & echo $! >> "$SERVERS"'


@pytest.fixture
def servers(tmp_path, monkeypatch):
    file = tmp_path / "servers"
    file.touch()
    monkeypatch.setenv("SERVERS", str(file))
    yield file
    for pid in map(int, file.read_text().split()):
        with contextlib.suppress(psutil.NoSuchProcess):
            for each in [server := psutil.Process(pid), *server.children()]:
                each.kill()


def test_a_server_left_by_an_install_or_activation_command_holds_nothing_up_and_lives_on(builder, servers):
    env = builder.create("seg", None, [SERVER, "printf unfinished"])
    assert env.installation.environ([SERVER, "export SEEN=yes"])["SEEN"] == "yes"
    beats = servers.with_suffix(".beats")
    beats.write_text("")
    while len(beats.read_text()) < 6:
        time.sleep(0.01)
    assert [psutil.Process(int(pid)).status() != "zombie" for pid in servers.read_text().split()] == [
        True
    ] * 2


def test_a_server_left_by_a_post_link_script_or_an_interpreter_holds_nothing_up(
    builder, channels, servers, tmp_path, monkeypatch
):
    packages.conda_package(tmp_path / "lab", "daemon", "1.0", {"bin/.daemon-post-link.sh": SERVER})
    packages.index(tmp_path / "lab")
    env = builder.create("seg", {"channels": [channels[0], tmp_path / "lab"], "conda": ["daemon"]})
    wrapper = tmp_path / "wrapped/python3"
    wrapper.parent.mkdir()
    wrapper.write_text(f'#!/bin/sh\n{SERVER}\nexec "$REAL" "$@"\n')
    wrapper.chmod(0o755)
    monkeypatch.setenv("REAL", str(env.installation.python))
    monkeypatch.setenv("PATH", f"{wrapper.parent}{os.pathsep}{os.environ['PATH']}")
    version, found = next(interpreters.installed(packages.SpecifierSet(">=3")))
    assert found == wrapper
    assert builder.load("wrapped", wrapper).export()["python"] == version
    assert len(servers.read_text().split()) == 3


def test_lines_arrive_whole_and_in_order():
    code = "import os, time\nfor p in b'caf\\xc3', b'\\xa9\\n50%\\r', b'end': os.write(1,p); time.sleep(.1)"
    assert process.call([sys.executable, "-c", code + "\nexit(3)"]) == (3, ["café", "50%", "end"])


def test_a_host_that_ignores_sigchld_still_sees_success_and_failure(builder):
    before = signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    try:
        env = builder.create("seg", {"pip": ["frog"]})
        with pytest.raises(ProvisionError, match="exit status 3"):
            builder.create("seg", {"pip": ["frog"]}, ["exit 3"])
    finally:
        signal.signal(signal.SIGCHLD, before)
    assert packages.versions(env, "frog") == ["1.0"]
