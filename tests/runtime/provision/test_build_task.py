"""Builds in the background."""

import asyncio
import subprocess
import sys
import time

import psutil
import pytest

from wetlands_runtime import EnvironmentManager, ExecutionException, ProvisionError, TaskEventType, TaskStatus

from support.offline import builds
from support.packages import versions

# An install command that tells its pid, and waits to be killed.
STUCK = [
    "python -c \"import os, time; open(os.environ['PID_FILE'], 'w').write(str(os.getpid())); time.sleep(99)\""
]


@pytest.fixture
def stuck_pid(tmp_path, monkeypatch):
    file = tmp_path / "pid"
    file.touch()
    monkeypatch.setenv("PID_FILE", str(file))

    def wait():
        while not file.read_text():
            time.sleep(0.01)
        return int(file.read_text())

    return wait


def has_ended(pid):
    return not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_the_updates_are_the_steps_and_the_result_is_what_create_returns(builder):
    heard = []
    task = builder.submit_create("seg", {"pip": ["frog"]}, start=False)
    task.listen(lambda event: heard.append((event.type, task.message)))
    assert task.status is TaskStatus.PENDING
    assert task.start().wait_for().result is builder.create("seg", {"pip": ["frog"]})
    while heard[-1][0] is not TaskEventType.COMPLETION:
        time.sleep(0.01)
    steps = [message.split()[0] for kind, message in heard if kind is TaskEventType.UPDATE]
    assert steps == ["making", "installing", "ready"]

    async def awaited():
        return await builder.submit_create("seg", {"pip": ["frog"]})

    assert asyncio.run(awaited()) is task.result


def test_canceling_a_build_or_the_wait_for_one_leaves_the_old_build_working(builder, stuck_pid):
    old = builder.create("seg", {"pip": ["mud==1.0"]})
    running = builder.submit_create("seg", {"pip": ["mud==2.0"]}, STUCK)
    pid = stuck_pid()
    waiting = builder.submit_create("seg", {"pip": ["frog"]})
    while not waiting.message:
        time.sleep(0.01)
    assert waiting.message.startswith("waiting for another build")
    for task in (builder.submit_create("seg", {"pip": ["reed"]}, start=False), waiting, running):
        task.cancel()
        assert task.start().wait_for().status is TaskStatus.CANCELED
    assert has_ended(pid)
    assert builds(builder, "seg") == [old.path]
    assert versions(old, "mud") == ["1.0"]


def test_bad_input_is_raised_at_once_and_a_failed_build_fails_the_task(builder):
    with pytest.raises(ProvisionError, match="Did you mean 'pip'"):
        builder.submit_create("seg", {"pips": []})
    task = builder.submit_create("seg", {"pip": ["no-such-package"]})
    with pytest.raises(ProvisionError, match="no-such-package") as caught:
        task.wait_for()
    assert isinstance(caught.value, ExecutionException)
    assert "no-such-package" in task.error


def test_the_managers_exit_and_the_programs_end_stop_a_build(builder, stuck_pid, tmp_path):
    with EnvironmentManager(builder.root) as manager:
        task = manager.submit_create("seg", None, STUCK)
        pids = [stuck_pid()]
    assert task.status is TaskStatus.CANCELED
    (tmp_path / "pid").write_text("")
    code = (
        "import sys; from wetlands_runtime import EnvironmentManager;"
        "EnvironmentManager(sys.argv[1]).submit_create('seg', None, sys.argv[2:]); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", code, builder.root, *STUCK], stdin=subprocess.PIPE):
        pids.append(stuck_pid())
    assert all(map(has_ended, pids))
    assert builds(builder, "seg") == []
