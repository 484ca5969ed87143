"""`NDArray`, for code written against Wetlands 1. New code calls `shared_empty` and `shared_copy`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from wetlands_transfer import shared_copy, shared_empty

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike, DTypeLike
    from numpy.typing import NDArray as NumPyArray

__all__ = ["NDArray"]


class NDArray:
    """A shared array in a box. It travels by reference, and arrives as an `NDArray`.

    Args:
        array: Values to copy in.
        shape: With `dtype`, the size of an array to make instead, with unspecified contents.
        dtype: Its type.
    """

    def __init__(
        self,
        array: ArrayLike | None = None,
        shape: Sequence[int] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        if array is not None and shape is None and dtype is None:
            shared = shared_copy(array)
        elif array is None and shape is not None and dtype is not None:
            shared = shared_empty(shape, dtype)
        else:
            raise ValueError("NDArray needs either an array, or both a shape and a dtype.")
        self._array: NumPyArray[Any] | None = shared
        self.shape: tuple[int, ...] = shared.shape
        self.dtype: np.dtype[Any] = shared.dtype

    @property
    def array(self) -> NumPyArray[Any]:
        """The shared array. It stays valid for whoever holds it, even after `close`."""
        if self._array is None:
            raise ValueError("This NDArray is closed. Keep its .array before closing it, if you need it.")
        return self._array

    def close(self) -> None:
        """Let go of the array. Its memory is freed when its last holder, in any process, has done so."""
        self._array = None

    def unlink(self) -> None:
        """Do nothing: there is no name to remove."""

    def dispose(self) -> None:
        """The same as `close`."""
        self.close()

    def __enter__(self) -> NDArray:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_array": self.array}

    def __repr__(self) -> str:
        return f"NDArray(shape={self.shape}, dtype={self.dtype}{', closed' * (self._array is None)})"
