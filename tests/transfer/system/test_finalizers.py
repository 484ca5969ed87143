import functools
import gc
import threading

from wetlands_transfer.system import finalizers
from wetlands_transfer.system.finalizers import finalize_last, from_finalizer

from support import wait_until


def test_work_that_waits_holds_up_no_other_and_takes_a_bounded_number_of_threads():
    go, begun, done = threading.Event(), [], threading.Event()
    from_finalizer(go.wait)
    from_finalizer(done.set)
    assert done.wait(20)

    def wait(number):
        begun.append((number, threading.current_thread()))
        go.wait()

    for number in range(1000):
        from_finalizer(functools.partial(wait, number))
    wait_until(lambda: len(begun) >= finalizers.MAX_THREADS - 1)
    go.set()
    wait_until(lambda: len(begun) == 1000)
    assert sorted(number for number, _ in begun) == list(range(1000))
    assert len({thread for _, thread in begun}) <= 2 * finalizers.MAX_THREADS


def test_work_that_fails_is_logged_and_the_rest_is_done(caplog):
    done = threading.Event()
    from_finalizer([].pop)
    from_finalizer(done.set)
    assert done.wait(20)
    wait_until(lambda: "pop from empty list" in caplog.text)


def test_an_object_outlasts_the_finalizers_of_a_cycle_that_holds_it():
    order = []

    class Noted:
        def __init__(self, name):
            self.name = name

        def __del__(self):
            order.append(self.name)

    memory, widget = Noted("memory"), Noted("widget")
    finalize_last(memory)
    widget.memory, widget.callback = memory, widget
    del memory, widget
    gc.collect()
    assert order == ["widget", "memory"]
