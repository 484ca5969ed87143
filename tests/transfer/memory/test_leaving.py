import sys

import numpy as np
import pytest

from wetlands_transfer import shared_copy

from support import LARGE, TARGETS
from support.leaks import mapped_segments

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a process's mappings")

LET_GO = "__import__('wetlands_transfer.engine').engine.let_go_of_peers()"


def test_a_worker_keeps_its_values_but_nothing_of_the_hosts(backend, env):
    image = np.arange(LARGE // 2 + 7)
    shared, worker = shared_copy(image), env.execute(TARGETS, "pid")
    for value in (image, env.prepare(image), shared):
        env.execute(TARGETS, "keep", (value,))
    held = env.execute(TARGETS, "invert", image)
    assert len(mapped_segments(worker)) >= 4
    env.execute(TARGETS, "evaluate", LET_GO)
    assert not mapped_segments(worker)
    shared[:] = 0
    env.execute(TARGETS, "invert", shared + 1)
    kept = env.execute(TARGETS, "evaluate", "kept")
    assert len(kept) == 3 and all(np.array_equal(each, image) for each in kept)
    assert np.array_equal(held, ~image)
