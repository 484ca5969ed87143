import sys

import pytest

from support import run_program

pytestmark = pytest.mark.system


@pytest.mark.skipif(sys.platform == "win32", reason="it interrupts by a POSIX timer")
def test_an_interrupt_never_leaves_a_lock_held_nor_releases_an_outer_hold(tmp_path):
    """On Python 3.14, more than half of these interrupts leave one of `threading`'s locks held."""
    program = """
        import itertools, signal
        from wetlands_transfer.system import locks

        signal.signal(signal.SIGALRM, signal.default_int_handler)

        def interrupt_a_loop_over(lock, step):
            try:
                signal.setitimer(signal.ITIMER_REAL, 1e-5 + step * 1e-7)
                for _ in itertools.count():
                    with lock:
                        pass
            except KeyboardInterrupt:
                pass

        for step in range(300):
            lock, reentrant = locks.Lock(), locks.RLock()
            interrupt_a_loop_over(lock, step)
            with reentrant:
                interrupt_a_loop_over(reentrant, step)
            assert repr(lock).startswith("<unlocked") and repr(reentrant).startswith("<unlocked")
    """
    run_program(program, tmp_path)


@pytest.mark.needs("long")
@pytest.mark.parametrize("patch", ["gevent.monkey.patch_all()", "eventlet.monkey_patch()"])
def test_greenlets_exclude_each_other_and_the_core_works_among_them(tmp_path, patch):
    program = f"""
        import {patch.rpartition(".")[0]}; {patch}
        import os, threading, time
        import numpy as np
        from wetlands_transfer.strategies import SharedMemoryTransfer
        from wetlands_transfer.system import locks

        lock, steps = locks.Lock(), []

        def hold():
            with lock:
                steps.append("in")
                time.sleep(0.01)
                steps.append("out")

        greenlets = [threading.Thread(target=hold) for _ in range(2)]
        [each.start() for each in greenlets], [each.join() for each in greenlets]
        assert steps == ["in", "out"] * 2, steps

        cores = getattr(os, "sched_getaffinity", int)
        before, strategy = cores(0), SharedMemoryTransfer()
        handle = strategy.prepare(np.ones(32 << 20, np.uint8)[::2])
        assert strategy.finalize(handle.payload).all()
        strategy.cleanup_transfer(handle)
        time.sleep(0.05)
        assert cores(0) == before
        assert "wetlands-idle" in [each.name for each in threading.enumerate()]
    """
    run_program(program, tmp_path)
