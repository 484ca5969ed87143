"""Segments are reused, but never while anyone holds a view."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from wetlands_transfer import TransferError, registry, shared_empty
from wetlands_transfer.memory import idle, sending
from wetlands_transfer.system import limits

from support import LARGE, TARGETS, wait_until
from support.leaks import mapped_segments
from support.parcels import ship

pytestmark = [pytest.mark.usefixtures("backend"), pytest.mark.system]
strategy = registry.get_strategy_by_name("shared_memory")


def image(value, size=LARGE):
    return np.full(size, value, np.uint8)


def test_one_segment_serves_call_after_call():
    for value in range(20):
        assert ship(image(value))[0][-1] == value
    assert len(mapped_segments()) == 1


def test_a_result_is_a_view_of_the_segment_and_not_a_copy():
    arrived = ship(image(1))[0]
    idle.trim()
    assert len(mapped_segments()) == 1
    del arrived
    assert not mapped_segments()


def test_images_whose_sizes_all_differ_still_reuse_memory():
    for step in range(100):
        size = 2 * LARGE + step * 60_001
        assert (ship(image(step, size))[0] == step).all()
    assert len(mapped_segments()) <= 3


def test_a_strategy_used_alone_reuses_a_segment_once_its_receivers_have_gone():
    def send(value):
        handle = strategy.prepare(image(value))
        arrived = strategy.finalize(handle.payload)
        strategy.cleanup_transfer(handle)
        return arrived

    held = send(1)[10:]
    for value in range(2, 20):
        send(value)
    assert len(mapped_segments()) == 2
    assert (held == 1).all()


def test_what_either_side_keeps_is_still_right_after_a_hundred_calls(env):
    env.execute(TARGETS, "keep", image(200))
    kept_slice = env.execute(TARGETS, "identity", image(201))[5:50:3]
    for value in range(100):
        assert (env.execute(TARGETS, "invert", image(value)) == 255 - value).all()
    assert env.execute(TARGETS, "evaluate", "set(kept[0].tolist())") == {200}
    assert set(kept_slice.tolist()) == {201}
    assert len(mapped_segments()) <= 4


def test_a_result_outlives_its_worker_and_its_environment(env):
    result = env.execute(TARGETS, "invert", image(0))
    env.exit()
    env.execute(TARGETS, "invert", image(1))
    result[0] = 3
    assert result.sum() == 255 * (LARGE - 1) + 3


def test_a_payload_is_refused_after_its_cleanup():
    handle = strategy.prepare(image(1))
    strategy.cleanup_transfer(handle)
    with pytest.raises(TransferError, match="cleaned it up"):
        strategy.finalize(handle.payload)
    idle.trim()
    with pytest.raises(TransferError, match="no longer there"):
        strategy.finalize(handle.payload)


def test_the_idle_cache_is_capped_in_bytes_and_in_segments(monkeypatch):
    assert sending.idle_cap() == limits.total_memory() // 4

    def churn(count):
        for handle in [strategy.prepare(image(0)) for _ in range(count)]:
            strategy.cleanup_transfer(handle)
        return len(mapped_segments())

    assert churn(50) == idle.MAX_CACHED
    monkeypatch.setattr(sending, "idle_cap", lambda: 3 * LARGE)
    assert churn(10) == 3


def test_idle_segments_are_given_back_on_both_sides(env, monkeypatch):
    worker = env.execute(TARGETS, "pid")
    env.execute(TARGETS, "invert", image(1))
    assert mapped_segments() and mapped_segments(worker)
    monkeypatch.setattr(idle, "IDLE_SECONDS", 0.1)
    env.execute(
        TARGETS, "evaluate", "setattr(sys.modules['wetlands_transfer.memory.idle'], 'IDLE_SECONDS', 0.1)"
    )
    wait_until(lambda: not mapped_segments() and not mapped_segments(worker))


junk = st.recursive(
    st.none()
    | st.integers()
    | st.integers(0, 70_000)
    | st.floats()
    | st.text(max_size=4)
    | st.sampled_from(["O", "<f8", "T", "F"]),
    lambda inner: (
        st.lists(inner, max_size=4).map(tuple)
        | st.dictionaries(st.sampled_from(["names", "code", "base"]), inner)
    ),
    max_leaves=6,
)


def mutated(draw, value):
    """The same structure, with one part replaced."""
    if isinstance(value, (tuple, dict)) and value and draw(st.integers(0, 9)):
        if isinstance(value, dict):
            key = draw(st.sampled_from(sorted(value)))
            return {**value, key: mutated(draw, value[key])}
        at = draw(st.integers(0, len(value) - 1))
        return (*value[:at], mutated(draw, value[at]), *value[at + 1 :])
    return draw(junk)


@pytest.mark.parametrize(
    "make", [lambda: np.ones((300, 300), "u1"), lambda: b"x" * 99, lambda: shared_empty((9, 9))[::-2]]
)
@given(data=st.data())
def test_a_damaged_payload_gives_a_clear_error_or_a_value_that_fits(make, data):
    handle = strategy.prepare(make())
    try:
        for _ in range(5):
            try:
                arrived = strategy.finalize(mutated(data.draw, handle.payload))
            except TransferError:
                continue
            if isinstance(arrived, np.ndarray):
                assert not arrived.dtype.hasobject
                if arrived.size:  # its corners can be read without a crash
                    arrived[(0,) * arrived.ndim], arrived[(-1,) * arrived.ndim]
            else:
                assert arrived == b"x" * 99
    finally:
        strategy.cleanup_transfer(handle)


@pytest.mark.parametrize(
    "layout", [("u1", (1 << 40,), "C"), ("u1", (LARGE + 1,), "C"), ("O", (LARGE // 8,), "C")]
)
def test_a_shape_or_dtype_that_does_not_fit_the_segment_is_refused(layout):
    handle = strategy.prepare(image(1))
    with pytest.raises(TransferError, match="damaged"):
        strategy.finalize({**handle.payload, "layout": layout})
    strategy.cleanup_transfer(handle)
