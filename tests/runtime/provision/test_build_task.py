"""Builds in the background."""

import asyncio
import json
import subprocess
import sys
import time

import pytest

from wetlands_runtime import EnvironmentManager, ExecutionException, ProvisionError, TaskEventType, TaskStatus

from support import is_alive
from support.offline import builds
from support.packages import versions

pytestmark = pytest.mark.any_host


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


def test_canceling_a_build_or_the_wait_for_one_leaves_the_old_build_working(builder, gate):
    old = builder.create("seg", {"pip": ["mud==1.0"]})
    running = builder.submit_create("seg", {"pip": ["mud==2.0"]} | gate.recipe)
    pid = gate.wait()
    waiting = builder.submit_create("seg", {"pip": ["frog"]})
    while not waiting.message:
        time.sleep(0.01)
    assert waiting.message.startswith("waiting for another build")
    for task in (builder.submit_create("seg", {"pip": ["reed"]}, start=False), waiting, running):
        task.cancel()
        assert task.start().wait_for().status is TaskStatus.CANCELED
    assert not is_alive(pid)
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


def test_the_managers_exit_and_the_programs_end_stop_a_build(builder, gate):
    with EnvironmentManager(builder.root) as manager:
        task = manager.submit_create("seg", gate.recipe)
        pids = [gate.wait()]
    assert task.status is TaskStatus.CANCELED
    code = (
        "import json, sys; from wetlands_runtime import EnvironmentManager;"
        "EnvironmentManager(sys.argv[1]).submit_create('seg', json.loads(sys.argv[2])); sys.stdin.read()"
    )
    command = [sys.executable, "-c", code, builder.root, json.dumps(gate.recipe)]
    with subprocess.Popen(command, stdin=subprocess.PIPE):
        pids.append(gate.wait(2))
    assert not any(map(is_alive, pids))
    assert builds(builder, "seg") == []
