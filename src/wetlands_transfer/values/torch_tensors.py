"""A dense CPU tensor as an array over its memory, so that it takes an array's route.

The sender never imports torch: it has a tensor, so torch is loaded. Tensors of any other kind (sparse,
quantized, on a GPU, of a subclass) are left to torch's own pickles.
"""

from __future__ import annotations

import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from ..text import without_prefix

if TYPE_CHECKING:
    from ..arrays import Array

# Any other dtype, such as bfloat16, crosses as integers of its width.
_IN_NUMPY = frozenset(
    {"bool", "uint8", "int8", "int16", "int32", "int64"}
    | {"float16", "float32", "float64", "complex64", "complex128"}
)


class _Memory:
    """A tensor's memory, for NumPy. `Tensor.numpy` would forbid the sender ever to resize the tensor."""

    def __init__(self, tensor: Any, typestr: str) -> None:
        self.tensor = tensor
        self.__array_interface__ = {
            "version": 3,
            "typestr": typestr,
            "shape": tuple(tensor.shape),
            "strides": tuple(stride * tensor.element_size() for stride in tensor.stride()),
            "data": (tensor.data_ptr(), False),
        }


def reduce(value: Any) -> Any:
    torch = sys.modules["torch"]
    if type(value) not in (torch.Tensor, torch.nn.Parameter) or not _is_dense(value, torch):
        return NotImplemented
    if "numpy" not in sys.modules and importlib.util.find_spec("numpy") is None:
        return NotImplemented
    import numpy as np

    tensor = value.detach().resolve_conj().resolve_neg()
    # In the order of its memory, so that a channels-last tensor is copied straight, and stays one.
    axes = sorted(range(tensor.dim()), key=lambda axis: -tensor.stride(axis))
    if tensor.is_contiguous() or not tensor.permute(axes).is_contiguous():
        axes.sort()
    tensor = tensor.permute(axes)
    name = without_prefix(str(tensor.dtype), "torch.")
    dtype = np.dtype(name if name in _IN_NUMPY else f"i{tensor.element_size()}")
    data = np.asarray(_Memory(tensor, dtype.str)) if tensor.numel() else np.empty(tuple(tensor.shape), dtype)
    state = (value.grad if value.is_leaf else None, dict(vars(value)))
    return _rebuild, (data, type(value), name, axes, value.requires_grad), state, None, None, _set_state


def _is_dense(tensor: Any, torch: Any) -> bool:
    special = tensor.is_quantized or getattr(tensor, "is_nested", False) or any(getattr(tensor, "names", ()))
    return tensor.device.type == "cpu" and tensor.layout is torch.strided and not special


def _rebuild(data: Array, cls: Any, dtype: str, axes: list[int], requires_grad: bool) -> Any:
    import torch

    tensor = torch.from_numpy(data).view(getattr(torch, dtype))
    tensor = tensor.permute([axes.index(axis) for axis in range(len(axes))]).detach()
    return tensor.requires_grad_(requires_grad) if cls is torch.Tensor else cls(tensor, requires_grad)


def _set_state(tensor: Any, state: tuple[Any, dict[str, Any]]) -> None:
    tensor.grad, attributes = state
    vars(tensor).update(attributes)
