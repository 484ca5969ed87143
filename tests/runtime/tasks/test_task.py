import asyncio
import concurrent.futures as futures
import threading
import tracemalloc

import numpy as np
import pytest

from wetlands_runtime import ExecutionException, Task, TaskEventType, TaskStatus

from support import LARGE, TARGETS, TASKS, wait_until
from support.leaks import mapped_segments

STARTED, UPDATE, COMPLETION, FAILURE, CANCELATION = TaskEventType


def heard_by_listener(task):
    heard = []
    task.listen(lambda event: heard.append(event.type))
    return heard


def test_a_task_is_pending_until_a_worker_has_it(env, tmp_path):
    first = env.submit(TARGETS, "wait_for_file", (str(tmp_path / "go"), "value"))
    queued, held = env.submit(TARGETS, "nothing"), env.submit(TARGETS, "nothing", start=False)
    assert [task.status.name for task in (first, queued, held)] == ["RUNNING", "PENDING", "PENDING"]
    with pytest.raises(futures.InvalidStateError, match="RUNNING"):
        first.result  # noqa: B018
    with pytest.raises(TimeoutError):
        first.wait_for(0.01)
    (tmp_path / "go").touch()
    assert first.wait_for() is first
    assert (first.result, first.error, first.exception, first.traceback) == ("value", None, None, None)
    assert (queued.wait_for().status, held.status) == (TaskStatus.COMPLETED, TaskStatus.PENDING)
    assert held.start().start().wait_for().status is TaskStatus.COMPLETED
    assert Task[int].__origin__ is Task


def test_a_failure_is_raised_unless_check_is_off(env):
    task = env.submit(TARGETS, "fail", start=False)
    heard = heard_by_listener(task)
    assert task.start().wait_for(check=False).status is TaskStatus.FAILED
    assert task.error == "ValueError: the target failed on purpose"
    assert "in fail" in "".join(task.traceback)
    with pytest.raises(ExecutionException) as caught:
        task.wait_for()
    assert caught.value is task.exception is task.future.exception()
    assert wait_until(lambda: heard == [STARTED, FAILURE])


def test_a_listener_hears_each_update_as_it_was(env):
    heard = []
    task = env.submit(TASKS, "count", 50, start=False)
    task.listen(lambda event: heard.append((event.type, event.task.current, event.task.message))).start()
    wait_until(lambda: len(heard) == 52)
    assert heard == [
        (STARTED, None, None),
        *((UPDATE, step + 1, f"step {step}") for step in range(50)),
        (COMPLETION, 50, "step 49"),
    ]
    assert (task.maximum, task.progress) == (50, 1.0)


def test_a_late_listener_hears_only_the_end_and_at_once(env):
    assert heard_by_listener(env.submit(TASKS, "count", 3).wait_for()) == [COMPLETION]


def test_the_end_is_heard_exactly_once_when_listen_races_it(env):
    everyone = []
    for _ in range(60):
        task = env.submit(TARGETS, "nothing")
        while not task.status.is_finished() and len(everyone) % 20 < 19:
            everyone.append(heard_by_listener(task))
        everyone.append(heard_by_listener(task))
        task.wait_for()
    wait_until(lambda: all(everyone))
    assert {tuple(heard) for heard in everyone} == {(COMPLETION,)}


def test_a_removed_listener_hears_no_more(env):
    task, heard = env.submit(TASKS, "count", 3, start=False), []
    task.listen(heard.append).remove_listener(heard.append)
    task.remove_listener(print)
    witness = heard_by_listener(task)
    task.start()
    wait_until(lambda: COMPLETION in witness)
    assert not heard


def test_listeners_that_raise_block_or_call_back_harm_nothing(env, caplog):
    release, nested = threading.Event(), []
    task = env.submit(TASKS, "count", 2, start=False)
    task.listen(lambda event: 1 / 0).listen(lambda event: release.wait())
    task.listen(lambda event: nested.append(env.execute(TARGETS, "identity", event.type.name)))
    task.future.add_done_callback(
        lambda future: (nested.append(env.execute(TARGETS, "identity", "!")), release.wait())
    )
    try:
        assert task.start().wait_for().result == 2
        wait_until(lambda: sorted(nested) == ["!", "COMPLETION", "STARTED", "UPDATE", "UPDATE"])
        assert env.execute(TARGETS, "identity", 1) == 1
        assert "ZeroDivisionError" in caplog.text
    finally:
        release.set()


def test_a_flood_of_updates_does_not_grow_the_hosts_memory(env):
    release, last = threading.Event(), []
    task = env.submit(TASKS, "count", 20_000, start=False)
    task.listen(lambda event: (release.wait(), last.append((event.type, event.task.current))))
    tracemalloc.start()
    try:
        task.start().future.result()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
        release.set()
    assert peak < 1_000_000  # keeping them all would take about seven times this
    wait_until(lambda: last[-2:] == [(UPDATE, 20_000), (COMPLETION, 20_000)])


def test_outputs_go_through_the_registry_and_free_the_ones_they_replace(env):
    task = env.submit(TASKS, "publish", (LARGE, 1200)).wait_for()
    assert set(task.outputs["latest"].tolist()) == {1199 % 256}
    assert {record[:3] for record in task.transfers} == {("output", 'outputs["latest"]', "shared_memory")}
    assert len(task.transfers) == 1000
    assert len(mapped_segments()) <= 3


def test_an_output_is_captured_when_it_is_set(env):
    assert env.submit(TASKS, "publish_value", ([1],)).wait_for().outputs == {"value": [1]}


def test_an_output_that_cannot_be_received_fails_the_task(env, tmp_path):
    (tmp_path / "odd.py").write_text(
        "class Odd: __reduce__ = lambda self: (int, ('odd',))\ndef run(task): task.set_output('k', Odd())"
    )
    task = env.submit(tmp_path / "odd.py", "run").wait_for(check=False)
    assert 'outputs["k"]' in task.error
    assert "cannot rebuild it" in task.error


def test_a_handle_works_from_many_threads_and_goes_quiet_after_its_task(env):
    task = env.submit(TASKS, "report_from_threads").wait_for()
    assert {key: set(value.tolist()) for key, value in task.outputs.items()} == {
        str(n): {n} for n in range(4)
    }
    env.execute(TASKS, "stash_handle")
    later = env.submit(TASKS, "use_stale_handle").wait_for()
    assert (later.result, later.message, later.outputs) == (False, None, {})


def test_the_handle_is_injected_unless_the_caller_gave_task(env):
    assert env.execute(TASKS, "kind_of_task") == env.execute(TASKS, "positional_only") == "RemoteTaskHandle"
    assert env.execute(TASKS, "kind_of_task", (1, "mine")) == "str"
    assert env.execute(TASKS, "kind_of_task", kwargs={"task": None}) == "NoneType"
    assert env.execute(TARGETS, "echo") == ((), {})


def test_an_async_def_target_runs(old_env):
    task = old_env.submit(TASKS, "asynchronous", 4).wait_for()
    assert (task.result, task.message) == (8, "awaited")


def test_a_cancel_request_reaches_a_busy_worker_and_a_queued_task_ends_at_once(env):
    running, queued = env.submit(TARGETS, "until_canceled"), env.submit(TARGETS, "nothing")
    heard = heard_by_listener(queued)
    queued.cancel()
    assert queued.status is TaskStatus.CANCELED
    worker = wait_until(lambda: running.current)
    running.cancel()
    assert running.wait_for().status is TaskStatus.CANCELED
    assert wait_until(lambda: heard) == [CANCELATION]
    assert env.execute(TARGETS, "pid") == worker


def test_only_the_function_decides_that_it_was_canceled(env):
    task = env.submit(TASKS, "ignore_cancel")
    task.cancel()
    assert task.wait_for().result == "finished anyway"
    task.cancel(force=True)
    assert task.status is TaskStatus.COMPLETED
    assert env.submit(TASKS, "cancel_and_raise").wait_for().status is TaskStatus.CANCELED


def test_futures_work_with_wait_and_as_completed_canceled_ones_too(env):
    running, queued, good, bad = (
        env.submit(TARGETS, f) for f in ("until_canceled", "nothing", "pid", "fail")
    )
    everything = [task.future for task in (running, queued, good, bad)]
    queued.cancel()
    running.cancel()
    assert set(futures.as_completed(everything, timeout=20)) == set(everything)
    assert not futures.wait(everything, timeout=20).not_done
    assert [future.cancelled() for future in everything] == [True, True, False, False]
    assert good.future.result() == good.result
    late = env.submit(TARGETS, "nothing", start=False)
    late.cancel()
    assert futures.wait([late.future], timeout=20).done == {late.future}


def test_cancelling_the_future_cancels_the_task(env):
    running, queued = env.submit(TARGETS, "until_canceled"), env.submit(TARGETS, "nothing")
    assert queued.future.cancel() and running.future.cancel()
    assert {task.wait_for().status for task in (running, queued)} == {TaskStatus.CANCELED}
    assert not env.submit(TARGETS, "nothing").wait_for().future.cancel()


def test_awaiting_gives_the_result_the_error_or_the_cancellation(env):
    async def main():
        assert await asyncio.gather(*(env.submit(TARGETS, "identity", n) for n in range(3))) == [0, 1, 2]
        with pytest.raises(ExecutionException):
            await env.submit(TARGETS, "fail")
        with pytest.raises(asyncio.CancelledError):
            await env.submit(TASKS, "cancel_and_raise")
        task = env.submit(TARGETS, "until_canceled")
        with pytest.raises(asyncio.TimeoutError):
            await asyncio.wait_for(task, 0.05)
        return task

    assert asyncio.run(main()).wait_for().status is TaskStatus.CANCELED


def test_events_end_with_the_task_and_replay_its_end(env):
    async def main():
        task = env.submit(TASKS, "count", 2, start=False)
        asyncio.get_running_loop().call_soon(task.start)
        live = [event.type async for event in task.events()]
        return [live, [event.type async for event in task.events()]]

    assert asyncio.run(main()) == [[STARTED, UPDATE, UPDATE, COMPLETION], [COMPLETION]]


def test_both_context_managers_start_the_task_and_finish_it(env):
    with pytest.raises(KeyError), env.submit(TARGETS, "until_canceled", start=False) as task:
        assert task.status is TaskStatus.RUNNING
        raise KeyError
    assert task.status is TaskStatus.CANCELED

    async def main():
        async with env.submit(TARGETS, "until_canceled", start=False) as task:
            assert task.status is TaskStatus.RUNNING
        return task.status

    assert asyncio.run(main()) is TaskStatus.CANCELED


def test_a_dropped_task_frees_its_result_without_a_collection(env):
    import weakref

    result = weakref.ref(env.submit(TARGETS, "invert", np.zeros(LARGE, bool)).wait_for().result)
    wait_until(lambda: result() is None, timeout=2)


def test_progress_draws_a_bar_from_updates_or_from_the_item_count(env, capsys):
    assert env.execute(TASKS, "count", 7, progress=True) == 7
    assert "7/7" in (drawn := capsys.readouterr().err) and "step 6" in drawn
    assert list(env.map(TARGETS, "identity", range(5), progress=True)) == list(range(5))
    assert "5/5" in capsys.readouterr().err
