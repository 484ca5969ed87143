import os
import sys
import threading

import numpy as np
import pytest

from wetlands_transfer.memory import copying
from wetlands_transfer.system.threads import share_out

pytestmark = pytest.mark.system

VIEWS = {
    "whole": lambda stack: stack,
    "fortran": lambda stack: stack.T,
    "one plane": lambda stack: stack.reshape(1, 1, -1),
    "stepped and reversed": lambda stack: stack[::-1, :, ::2],
    "broadcast": lambda stack: np.broadcast_to(stack[0], stack.shape),
}


@pytest.mark.parametrize("view", VIEWS.values(), ids=list(VIEWS))
def test_a_copy_on_several_threads_is_exact(view):
    source = view(np.arange(1, 7 * 1001 * 1003 + 1, dtype=np.uint32).reshape(7, 1001, 1003))
    assert source.nbytes > copying._PARALLEL_BYTES
    target = np.zeros(source.shape, source.dtype, "F" if source.flags.fnc else "C")
    copying.copy_array(target, source)
    assert np.array_equal(target, source)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux places its threads")
def test_no_thread_stays_tied_to_a_core():
    cores, seen, meeting = os.sched_getaffinity(0), [], threading.Barrier(3, timeout=20)

    def look():
        meeting.wait()
        seen.append(os.sched_getaffinity(0))

    share_out([look] * 3, 3)
    assert seen == [cores] * 3


def test_the_error_of_a_helper_thread_reaches_the_caller():
    caller, meeting = threading.current_thread(), threading.Barrier(2, timeout=20)

    def job():
        meeting.wait()
        if threading.current_thread() is not caller:
            raise MemoryError

    with pytest.raises(MemoryError):
        share_out([job] * 2, 2)
