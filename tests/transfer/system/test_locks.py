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
