import pytest

from support import run_program

PROGRAM = """
    import sys
    import numpy as np
    from wetlands_runtime import EnvironmentManager
    from wetlands_transfer import TransferError

    def facts(array):
        return type(array).__name__, str(array.dtype), array.weak_type, np.asarray(array).tobytes()

    def refusal(call):
        try:
            call()
        except TransferError as error:
            return str(error)
        raise AssertionError("it was not refused")

    with EnvironmentManager() as manager:
        env = manager.create("jax", {"pip": ["jax"]})
        sys.path.append(env.execute("sysconfig", "get_path", "purelib"))
        import jax, jax.numpy as jnp

        def call(function, *args):
            return env.executor().submit(function, *args).result()

        def arrives_exactly(array):
            there, back = call(lambda array: (facts(array), array), array)
            assert there == facts(back) == facts(array), array.dtype

        jax.config.update("jax_enable_x64", True)
        wide = [jnp.array([2**40 + 5]), jnp.array([2**63], "uint64"), jnp.array([1 / 3]), jnp.array([1j / 3])]
        wide += [jnp.array(1 / 3), jnp.full(2, 2**40 + 5)]  # weakly typed
        for array in (jnp.arange(1 << 19, dtype="float32"), jnp.ones(3, "bfloat16"), jnp.zeros((0, 2), bool)):
            arrives_exactly(array)
        for array in wide:
            text = refusal(lambda: call(len, {"ids": array}))
            assert "args[0]" in text and f"of {array.dtype}" in text and "JAX_ENABLE_X64" in text, text
            assert "JAX_ENABLE_X64" in refusal(lambda: call(lambda: array.sum()))

        env.launch(worker_env=lambda _: {"JAX_ENABLE_X64": "1"})
        for array in wide:
            arrives_exactly(array)
        jax.config.update("jax_enable_x64", False)
        assert "int64" in refusal(lambda: call(lambda: jnp.array([2**40 + 5])))
"""


@pytest.mark.any_host
@pytest.mark.needs("index")
def test_64_bit_arrays_arrive_exactly_or_are_refused_both_ways(tmp_path):
    run_program(PROGRAM, tmp_path, timeout=300)
