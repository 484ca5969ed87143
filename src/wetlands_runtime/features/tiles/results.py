"""Whether what a function returned fits its place: the number of results, their shapes and their values."""

from __future__ import annotations

from fractions import Fraction
from typing import Any

import numpy as np

from .boxes import UNKNOWN, Box, shape_of
from .orders import ResultOrder, TileOrder


def each_result(returned: Any, order: TileOrder) -> list[Any]:
    if not order.are_several:
        return [returned]
    count = len(order.results)
    if not isinstance(returned, (tuple, list)) or len(returned) != count:
        raise ValueError(
            f"the function returned {_describe(returned)}, and axes or out asks for a tuple of {count}. "
            "Return one value for each result."
        )
    return list(returned)


def placed(result: Any, order: ResultOrder, tile_shape: tuple[int, ...], name: str) -> tuple[Any, Box]:
    """The result as a plain array, and where it lies. `name` tells it from the function's other results."""
    if np.ma.is_masked(result):
        raise ValueError(
            f"the function returned a masked array{name}, and the mask would be lost. Fill it first."
        )
    expected = shape_of(order.seen)
    array = np.asarray(result) if hasattr(result, "__array__") else None
    if array is not None and array.ndim == len(expected):
        lengths = [got if want == UNKNOWN else want for got, want in zip(array.shape, expected)]
        lacks = [want - got for got, want in zip(array.shape, lengths)]
        if all(0 <= lack <= 2 * margin and not lack % 2 for lack, margin in zip(lacks, order.margins)):
            starts = [start + lack // 2 for (start, _), lack in zip(order.seen, lacks)]
            return array, tuple((start, start + got) for start, got in zip(starts, array.shape))
    shown = ", ".join("any" if length == UNKNOWN else str(length) for length in expected)
    raise ValueError(
        f"the function returned {_describe(result if array is None else array)}{name} for a tile of shape "
        f"{tile_shape}. Return an array of shape ({shown}{',' * (len(expected) == 1)}), overlap included, or "
        f"{_remedy(result if array is None else array, expected, order.margins)}."
    )


def fitted(values: Any, dtype: Any, *, may_round: bool = True) -> Any:
    """The values in another dtype. A float may be rounded to another float, and nothing else may change."""
    if values.dtype == dtype:
        return values
    if values.dtype.kind in "biuf" or values.dtype.kind == dtype.kind:
        with np.errstate(all="ignore"):
            cast = values.astype(dtype)
            if dtype.kind in "fc" and may_round:
                is_kept = np.isfinite(cast) == np.isfinite(values)
            else:
                back = (cast.real if dtype.kind == "c" != values.dtype.kind else cast).astype(values.dtype)
                is_kept = ((back == values) & (cast == values)) | ((back != back) & (values != values))
        if np.all(is_kept):
            return cast
    raise ValueError(
        f"the result is {values.dtype}, with values that the output's {dtype} cannot hold. Convert it in "
        "the function, or give an `out` with a wider dtype."
    )


def _describe(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"shape {value.shape}"
    count = f" of {len(value)}" if isinstance(value, (tuple, list)) else ""
    return f"a {type(value).__name__}{count}"


def _remedy(result: Any, expected: tuple[int, ...], margins: tuple[int, ...]) -> str:
    """The argument of `map_tiles` that would allow such a result."""
    collect = "give out=list to collect any value for each tile"
    if isinstance(result, tuple):
        return f'name several results in axes, as in axes="yx->yx,yx", or {collect}'
    if not isinstance(result, np.ndarray) or not result.ndim:
        return collect
    if result.ndim != len(expected):
        example = "yxc->yx" if result.ndim < len(expected) else "yx->cyx"
        return f'name the axes of the image and of the result, as in axes="{example}"'
    wrong = [each for each in zip(result.shape, expected, margins) if each[1] not in (each[0], UNKNOWN)]
    remedies = []
    ratios = [Fraction(got, want or 1) for got, want, _ in wrong]
    if all(ratio and 1 in (ratio.numerator, ratio.denominator) for ratio in ratios):
        factor = f" by a factor of {ratios[0]}" if len(set(ratios)) == 1 else ""
        remedies.append(f"change scale{factor} if the function resizes")
    if all(got < want and not (want - got) % 2 for got, want, _ in wrong):
        lack = max(want - got for got, want, _ in wrong) // 2
        pad = "" if all(margin for *_, margin in wrong) else 'pad="reflect" and '
        remedies.append(f"give {pad}an overlap that covers the {lack} pixels that it lacks on each side")
    if sorted(result.shape) == sorted(expected):
        remedies.append('give the order of its axes, as in axes="yxc->cyx"')
    elif len(wrong) < len(expected):
        remedies.append('give an axis of another length its own letter, as in axes="cyx->kyx"')
    if not remedies and all(got > want for got, want, _ in wrong):
        remedies.append('give pad="reflect" if the function needs tiles of one size')
    return ", or ".join(remedies or [collect])
