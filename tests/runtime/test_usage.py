"""The ways of using tasks that the API was specified by, each written as a user would write it."""

import asyncio
import concurrent.futures
import time

import numpy as np
import pytest

from wetlands_runtime import ExecutionException
from wetlands_runtime.environment_manager import EnvironmentManager
from wetlands_runtime.task import TaskEventType
from wetlands_transfer import registry
from wetlands_transfer.strategies import FileTransfer

from support import run_program

pytestmark = pytest.mark.portable

LAB = """
import os, time

def total(values):
    return values.sum()

def fibonacci(n):
    a, b = 0, 1
    for _ in range(n):
        a, b = b, a + b
    return a

def threshold(image, *, task=None):
    task.update("thresholding", current=1, maximum=2)
    return image > image.mean()

def squares(numbers, *, task=None):
    done = []
    for index, number in enumerate(numbers):
        if task and task.cancel_requested:
            task.cancel()
            return None
        task.update(f"number {index}", current=index, maximum=len(numbers))
        time.sleep(0.02)
        done.append(number**2)
        task.set_output("so_far", done.copy())
    return done

def device(batch):
    time.sleep(0.05)
    return os.environ["CUDA_VISIBLE_DEVICES"]
"""
IMAGES = [np.arange(n, n + 6).reshape(2, 3) for n in range(5)]


@pytest.fixture(autouse=True)
def lab(tmp_path, monkeypatch):
    (tmp_path / "lab.py").write_text(LAB)
    monkeypatch.chdir(tmp_path)


def report(event):
    match event.type:
        case TaskEventType.UPDATE:
            print(f"{event.task.progress:.0%} {event.task.message}")
        case TaskEventType.COMPLETION:
            print("result", event.task.result)
        case TaskEventType.FAILURE:
            print("error", event.task.error)
        case TaskEventType.CANCELATION:
            print("canceled")


@pytest.mark.needs("index")
def test_submit_and_wait_in_a_pinned_environment():
    env = EnvironmentManager().create("numpy", {"python": "<3.14", "pip": ["numpy==2.2.4"]})
    env.launch()
    task = env.submit("lab.py", "total", args=(np.arange(4),))
    task.wait_for()
    assert task.result == 6
    env.exit()


def test_a_type_rule_sends_a_bare_array_argument_by_file():
    registry.register_strategy(FileTransfer())
    registry.register_type(np.ndarray, "file")
    env = EnvironmentManager().create("any-numpy", deps={"pip": ["numpy"]}, default_transfer="pickle")
    env.launch()
    assert env.execute("lab.py", "total", np.array([1, 2, 3]), transfer=None) == 6
    assert env.submit("lab.py", "total", np.array([1])).wait_for().transfers[0].strategy == "file"
    env.exit()


def test_progress_reporting(env, capsys):
    task = env.submit("lab.py", "squares", args=([2, 3],), start=False)
    task.listen(report).start()
    task.wait_for()
    assert capsys.readouterr().out.splitlines() == [
        *["0% number 0"] * 2,
        *["50% number 1"] * 2,
        "result [4, 9]",
    ]
    assert task.outputs["so_far"] == [4, 9]


def test_cancellation_after_a_while_or_after_a_timeout(env):
    task = env.submit("lab.py", "squares", args=(range(9999),))
    time.sleep(0.05)
    with pytest.raises(TimeoutError):
        task.wait_for(timeout=0.05)
    if not task.status.is_finished():
        task.cancel()
    assert task.wait_for().status.name == "CANCELED"


def test_a_with_block_that_is_left_early(env, capsys):
    with (
        pytest.raises(TimeoutError),
        env.submit("lab.py", "squares", args=(range(9999),), start=False) as task,
    ):
        task.listen(report).start()
        task.wait_for(timeout=0.1)
    assert task.status.is_finished()
    assert capsys.readouterr().out.endswith("canceled\n")


def test_batches_in_order_and_as_they_come(env):
    env.launch(max_workers=4)
    assert [mask.sum() for mask in env.map("lab.py", "threshold", IMAGES)] == [3] * 5
    assert sorted(env.map("lab.py", "total", IMAGES, ordered=False)) == [image.sum() for image in IMAGES]


def test_a_batch_of_tasks_that_stops_at_the_first_failure(env):
    env.launch(max_workers=2)
    tasks = env.map_tasks("lab.py", "squares", [[1], ["not a number"], *[range(9999)] * 4])
    lines = []
    for task in tasks:
        task.listen(lambda event: lines.append(f"{event.task.progress:.0%} {event.task.message}"))
    try:
        for task in tasks:
            task.wait_for()
    except ExecutionException:
        for task in tasks:
            task.cancel()
    assert [task.wait_for(check=False).status.name for task in tasks] == [
        "COMPLETED",
        "FAILED",
        *["CANCELED"] * 4,
    ]
    assert "0% number 0" in lines


def test_a_gpu_for_each_worker(env):
    env.launch(max_workers=2, worker_env=lambda i: {"CUDA_VISIBLE_DEVICES": str(i)})
    assert set(env.map("lab.py", "device", range(6))) == {"0", "1"}


def test_futures_across_environments(old_env, new_env):
    first, second = (env.submit("lab.py", "threshold", args=(IMAGES[0],)) for env in (old_env, new_env))
    concurrent.futures.wait([first.future, second.future])
    assert first.result.shape == second.result.shape == (2, 3)


def test_blocking_future_and_await_agree(env):
    async def main():
        return await env.submit("lab.py", "fibonacci", args=(50,))

    by_future = env.submit("lab.py", "fibonacci", args=(50,)).future.result(timeout=60)
    assert env.execute("lab.py", "fibonacci", args=(50,)) == by_future == asyncio.run(main()) == 12586269025


def test_an_async_event_stream(env, capsys):
    async def main():
        async for event in env.submit("lab.py", "squares", args=(range(9),)).events():
            report(event)

    asyncio.run(main())
    assert capsys.readouterr().out.splitlines()[-2:] == [
        "89% number 8",
        f"result {[n * n for n in range(9)]}",
    ]


@pytest.mark.needs("qt")
def test_qt_signals_carry_events_to_the_gui_thread(tmp_path):
    program = """
        import threading
        import numpy as np
        from PySide6.QtCore import QCoreApplication, QObject, Signal, Slot
        from wetlands_runtime import EnvironmentManager, TaskEventType

        class Relay(QObject):
            moved, done, failed = Signal(float, str), Signal(object), Signal(str)

            def forward(self, event):
                task = event.task
                match event.type:
                    case TaskEventType.UPDATE: self.moved.emit(task.progress or 0.0, task.message or "")
                    case TaskEventType.COMPLETION: self.done.emit(task.result)
                    case TaskEventType.FAILURE: self.failed.emit(task.error or "")

        class Window(QObject):
            @Slot(float, str)
            def show_progress(self, fraction, text):
                print(fraction, text, threading.current_thread().name)

            @Slot(object)
            def show_result(self, mask):
                print(mask.sum(), threading.current_thread().name)
                app.quit()

        app, relay, window = QCoreApplication([]), Relay(), Window()
        relay.moved.connect(window.show_progress)
        relay.done.connect(window.show_result)
        env = EnvironmentManager().main_environment
        env.submit("lab.py", "threshold", args=(np.arange(6),), start=False).listen(relay.forward).start()
        app.exec()
    """
    done = run_program(program, tmp_path, env={"QT_QPA_PLATFORM": "offscreen"})
    assert done.stdout.splitlines() == ["0.5 thresholding MainThread", "3 MainThread"]
