"""A short run of the state machine. `make soak` makes a long one."""

import contextvars

import pytest

from support.mixed import Machine

pytestmark = [pytest.mark.portable, pytest.mark.needs("long")]


@pytest.mark.parametrize("seed", range(3))
def test_all_features_together(env, tmp_path, seed):
    machine = Machine(env, seed, tmp_path / "journal")
    contextvars.copy_context().run(machine.run, 200)
    assert machine.counts["values"] > 200
