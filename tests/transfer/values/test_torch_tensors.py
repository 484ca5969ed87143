import numpy as np
import pytest
import torch

from wetlands_runtime import ExecutionException
from wetlands_transfer import TransferError
from wetlands_transfer.strategies import PickleTransfer

from support import LARGE, STRATEGIES, TARGETS, routes, run_program
from support.disk import round_trip


def tensors():
    values = torch.arange(-12.0, 12).reshape(2, 3, 4) / 3
    names = "bool uint8 int8 int16 int32 int64 uint16 uint64 float16 bfloat16 float32 float64 float8_e4m3fn"
    made = {name: values.abs().to(getattr(torch, name)) for name in names.split()}
    waves = torch.complex(values, values + 1)
    trained = torch.nn.Parameter(values.clone())
    trained.grad, trained.note = values * 2, "decayed"
    return made | {
        "complex": waves,
        "conjugate": waves.conj(),
        "negated": waves.conj().imag,
        "0-d": torch.tensor(1.5, dtype=torch.bfloat16),
        "empty": torch.zeros(0, 3, dtype=torch.bfloat16),
        "permuted": values.permute(2, 0, 1),
        "stepped": values.bfloat16()[1:, ::2, 1::3],
        "expanded": values[0, 0].expand(5, 4),
        "leaf": values.clone().requires_grad_(),
        "computed": values.clone().requires_grad_() * 2,
        "trained": trained,
        "frozen": torch.nn.Parameter(values.bfloat16(), requires_grad=False),
    }


def assert_same_tensor(got, sent):
    assert (type(got), got.dtype, got.shape) == (type(sent), sent.dtype, sent.shape)
    assert got.requires_grad == sent.requires_grad
    assert got.tolist() == sent.tolist()
    assert vars(got) == vars(sent)


def test_tensors_arrive_exactly_by_every_route_and_big_ones_go_fast(env):
    sent = tensors()
    for transfer in [None, *STRATEGIES]:
        task = env.submit(TARGETS, "identity", args=(sent,), transfer=transfer).wait_for()
        for name, tensor in sent.items():
            assert_same_tensor(task.result[name], tensor)
        assert_same_tensor(task.result["trained"].grad, sent["trained"].grad)
        assert routes(task)['args[0]["bfloat16"]'] == (transfer or "pickle")

    layer = torch.nn.Linear(1024, 512, dtype=torch.bfloat16)
    task = env.submit(TARGETS, "echo", args=(layer, layer.weight)).wait_for()
    (got, weight), _ = task.result
    assert weight is got.weight
    assert_same_tensor(weight, layer.weight)
    fast = [(r.direction, r.nbytes) for r in task.transfers if r.strategy == "shared_memory"]
    assert fast == [("argument", LARGE), ("result", LARGE)]

    image = torch.ones(LARGE)
    env.execute(TARGETS, "fill", args=(image, 7))
    assert image.unique().tolist() == [1]


def test_a_received_parameter_can_be_trained():
    weight = round_trip(PickleTransfer(), torch.nn.Parameter(torch.ones(2, 3).T))
    (weight * 2).sum().backward()
    with torch.no_grad():
        weight -= 0.25 * weight.grad
    assert weight.tolist() == [[0.5, 0.5]] * 3


def test_channels_last_is_kept_and_the_sender_can_still_resize():
    sent = torch.rand(2, 3, 4, 5).contiguous(memory_format=torch.channels_last)
    assert round_trip(PickleTransfer(), sent).stride() == sent.stride()
    assert sent.resize_(10_000).shape == (10_000,)


def test_other_kinds_of_tensor_keep_their_own_pickles():
    got = round_trip(PickleTransfer(), torch.empty(2, 3, device="meta"))
    assert (got.device.type, got.shape) == ("meta", (2, 3))


def test_a_receiver_without_torch_says_so(old_env):
    with pytest.raises(
        (TransferError, ExecutionException), match=r"args\[0\].*torch\.Tensor.*'old'.*Install"
    ):
        old_env.execute(TARGETS, "identity", args=(torch.from_numpy(np.ones(3)),))


def test_no_library_is_imported_before_a_value_needs_it(tmp_path):
    program = """
        import sys
        from wetlands_transfer import strategies

        made = [getattr(strategies, name)() for name in strategies.__all__]
        assert len(made) == 5 and not all(strategy.supports(object()) for strategy in made)
        assert "numpy" not in sys.modules
        import numpy as np

        pickler = strategies.PickleTransfer()
        pickler.finalize(pickler.prepare([np.ones(3), memoryview(b"a"), object()]).payload)
        print(sorted({"torch", "pandas", "xarray", "scipy", "zarr", "tifffile", "PIL"} & set(sys.modules)))
    """
    assert run_program(program, tmp_path).stdout.strip() == "[]"
