"""Whatever owns memory is dropped in a reference cycle, as in a closed widget, with values in flight."""

import threading

import numpy as np
import pytest

from wetlands_transfer.system import finalizers
from wetlands_transfer.values import places

from support import LARGE, TARGETS, run_program, wait_until

PRELUDE = f"""
    import faulthandler, gc, os, sys, threading, time
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    from wetlands_runtime.ndarray import NDArray
    from wetlands_transfer import TransferError, registry, shared_copy
    from wetlands_transfer.memory import idle
    faulthandler.enable()
    gc.disable()
    TARGETS = {TARGETS!r}
    manager = EnvironmentManager()
    env = manager.main_environment
    env.launch(max_workers=2)
    with open("frames.py", "w") as file:
        file.write("def repeat(image):\\n    while True:\\n        yield image + 0\\n")

    def image(value=7):
        return np.full((1024, 1024), value, np.uint8)

    class Widget:
        def __init__(self, on_close=None):
            self.callback, self.on_close = self.__del__, on_close

        def __del__(self):
            if self.on_close:
                self.on_close(self.held)

    def drop(make, on_close=None):
        '''The collector finalizes the oldest object first, so the widget is made before and after.'''
        for is_older in (True, False):
            widget = Widget(on_close) if is_older else None
            held = make()
            widget = widget or Widget(on_close)
            widget.held = held
            del widget, held
            gc.collect()
            assert (env.execute(TARGETS, "invert", image(1)) == 254).all()

    def segments():
        gc.collect()
        idle.trim()
        names = os.listdir(os.environ["WETLANDS_TMPDIR"])
        files = [name for each in names for name in os.listdir(f"{{os.environ['WETLANDS_TMPDIR']}}/{{each}}")]
        maps = open("/proc/self/maps").read() if sys.platform == "linux" else ""
        return maps.count("/memfd:wetlands-") + maps.count("/dev/shm/wetlands-"), files

    def expect_nothing_left():
        deadline = time.monotonic() + 20
        while (left := segments())[0] or any(name.endswith(".npy") for name in left[1]):
            assert time.monotonic() < deadline, left
            time.sleep(0.02)
"""


@pytest.mark.needs("long")
def test_every_owner_can_be_dropped_in_a_cycle(backend, tmp_path):
    program = """
    def used(held):
        assert (env.execute(TARGETS, "identity", (held,)) == 7).all()
        return held

    def begun(iterator):
        return iterator, next(iterator)

    def executor():
        pool = env.executor()
        return pool, [pool.submit(np.invert, image()) for _ in range(3)]

    def other_manager():
        other = EnvironmentManager()
        inner = other.main_environment
        held = inner.prepare(image()), inner.resident("numpy", "copy", image())
        stream = begun(inner.stream("frames.py", "repeat", image()))
        return other, held, stream, inner.submit(TARGETS, "identity", (held,), start=False)

    def strategy_alone():
        strategy = registry.get_strategy_by_name("shared_memory")
        handle = strategy.prepare(image())
        return strategy, handle, strategy.finalize(handle.payload)

    for make in [
        lambda: used(env.prepare(image())),
        lambda: used(env.prepare(image(), "file")),
        lambda: used(env.prepare(shared_copy(image()))),
        lambda: env.prepare([env.prepare(image()), image().tobytes()]),
        lambda: used(env.resident("numpy", "copy", image())),
        lambda: env.resident("numpy", "copy", (env.prepare(image()),)),
        lambda: env.submit(TARGETS, "identity", image(), start=False),
        lambda: env.submit(TARGETS, "identity", env.prepare(image()), start=False),
        lambda: [env.submit(TARGETS, "identity", image()) for _ in range(4)],
        lambda: env.submit(TARGETS, "identity", image()).wait_for(),
        lambda: env.stream("frames.py", "repeat", image()),
        lambda: begun(env.stream("frames.py", "repeat", image())),
        lambda: begun(env.map(TARGETS, "invert", [image()] * 20)),
        lambda: begun(env.map("numpy", "add", [image()] * 20, args=(image(),), chunksize=3)),
        lambda: env.map_tasks(TARGETS, "invert", [image()] * 4),
        lambda: NDArray(image()),
        executor,
        other_manager,
        strategy_alone,
    ]:
        drop(make)
    expect_nothing_left()
    """
    done = run_program(PRELUDE + program, tmp_path)
    assert done.stdout + done.stderr == ""


def test_a_finalizer_can_use_what_its_object_holds(backend, tmp_path):
    program = """
    saved = []

    def result_of(task):
        return task.wait_for().result

    def send(held):
        try:
            saved.append(env.submit(TARGETS, "identity", (held,)))
        except TransferError as error:
            assert "cleaned up" in str(error)

    drop(lambda: env.submit(TARGETS, "identity", image()).wait_for(), saved.append)
    drop(lambda: shared_copy(image()), send)
    drop(lambda: env.prepare(image()), send)
    drop(lambda: env.prepare(image(), "file"), send)
    assert len(saved) >= 4 and all((result_of(task) == 7).all() for task in saved)
    saved.clear()
    expect_nothing_left()
    """
    done = run_program(PRELUDE + program, tmp_path)
    assert done.stdout + done.stderr == ""


@pytest.mark.parametrize("size", [9, pytest.param(LARGE // 8, marks=pytest.mark.needs("long"))])
def test_a_thousand_prepared_values_take_one_search_and_a_few_threads(env, monkeypatch, size):
    values = [env.prepare(np.full(size, number % 251, np.uint8)) for number in range(1000)]
    packers, searches, find = [value.packer for value in values], [], places.find
    monkeypatch.setattr(places, "find", lambda *args: searches.append(None) or find(*args))
    task = env.submit(TARGETS, "evaluate", ("[int(each[-1]) for each in args[0]]", values)).wait_for()
    assert task.result == [number % 251 for number in range(1000)]
    assert len(searches) == 1 and "args[1][999]" in [record.path for record in task.transfers]

    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda self: started.append(self.name) or start(self))
    del values, task
    wait_until(lambda: all(packer.is_released for packer in packers))
    assert 0 < started.count("wetlands-finalizer") <= 4 * finalizers.MAX_THREADS
