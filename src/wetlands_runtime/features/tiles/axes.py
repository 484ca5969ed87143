"""The argument `axes`: which axes the images and the results have, and which of those can be cut."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, Tuple

# The names of an array's axes. An axis that has no letter is named by a number, counted from the last.
Names = Tuple[str, ...]

_EXAMPLE = 'such as "yxc->yx" for an RGB image that gives labels'


class Axes:
    """The names of the axes of each image and of each result.

    Args:
        shapes: The shapes of the images.
        listed: For each result, whether it goes into a list, if `out` says how many results there are.

    Attributes:
        results: None stands for a result that goes into a list.
        lengths: The length of each axis that an image has.
        cut: The axes that can be cut, in the first image's order.
    """

    def __init__(self, text: Any, shapes: Sequence[tuple[int, ...]], listed: Sequence[bool] | None) -> None:
        self.text = text
        if text is None:
            before, after = ["..."] * len(shapes), ["" if each else "..." for each in listed or [False]]
            if len(set(shapes)) > 1:
                raise ValueError(
                    f"map_tiles: the images have the shapes {', '.join(map(str, shapes))}. Name their axes, "
                    'as in axes="yx,cyx->yx". Of the levels of a pyramid, give only one, such as image[0].'
                )
        else:
            before, after = _terms(text)
        if len(before) != len(shapes):
            raise ValueError(
                f"map_tiles: axes={text!r} names {len(before)} image(s), and there are {len(shapes)}. "
                "Give several images as a tuple, and put commas between their axes."
            )
        if listed is not None and len(listed) != len(after):
            raise ValueError(
                f"map_tiles: axes={text!r} names {len(after)} result(s), and out is for {len(listed)}. Give "
                "out as a tuple with an entry for each result: an array, None or list."
            )
        self.images = [self._of_image(term, shape) for term, shape in zip(before, shapes)]
        self.lengths = self._lengths(shapes)
        unnamed = _numbered(sum(not name.isalpha() for name in self.lengths))
        self.results = [
            self._of_result(term, unnamed, is_listed)
            for term, is_listed in zip(after, listed or [False] * len(after))
        ]
        arrays = [*self.images, *(names for names in self.results if names is not None)]
        self.cut = tuple(name for name in self.images[0] if all(name in names for names in arrays))

    def by_name(self, argument: str, value: Any) -> dict[str, Any]:
        """What `tile`, `overlap` or `scale` says of each axis, from any of its three forms."""
        first = self.images[0]
        if isinstance(value, Mapping):
            letters = [name for name in self.lengths if name.isalpha()]
            for name in value:
                if name not in letters:
                    remedy = f"Use {', '.join(map(repr, letters))}" if letters else "Name the axes with axes="
                    raise ValueError(
                        f"map_tiles: {argument} names the axis {name!r}, which no image has. {remedy}."
                    )
            return dict(value)
        if not isinstance(value, (tuple, list)) and getattr(value, "ndim", 0) != 1:
            return dict.fromkeys(self.cut, value)
        if len(value) != len(first):
            shape = tuple(self.lengths[name] for name in first)
            raise ValueError(
                f"map_tiles: {argument} is {value!r}, and the image has shape {shape}. Give one number, "
                f"one for each of its {len(first)} axes, or a dict by the letters of axes."
            )
        return dict(zip(first, value))

    def describe(self, name: str) -> str:
        """How a message names an axis."""
        if name.isalpha():
            return f"axis {name!r}"
        return f"axis {next(names for names in self.images if name in names).index(name)}"

    def _of_image(self, term: str, shape: tuple[int, ...]) -> Names:
        spare = len(shape) - len(term.replace("...", ""))
        if spare < 0 or (spare and "..." not in term):
            raise ValueError(
                f"map_tiles: axes={self.text!r} has {term!r} for an image of shape {shape}. Give a letter "
                f"for each of its {len(shape)} axes."
            )
        return _names(term, _numbered(spare))

    def _of_result(self, term: str, unnamed: Names, is_listed: bool) -> Names | None:
        if is_listed and term:
            raise ValueError(
                f"map_tiles: axes={self.text!r} has {term!r} for a result that goes into a list. Give such "
                'a result no letters, as in "yx->".'
            )
        if not is_listed and not term and self.lengths:
            raise ValueError(
                f"map_tiles: axes={self.text!r} has no letters for a result. Name its axes, or give out=list "
                "to collect what each tile returns."
            )
        return None if is_listed else _names(term, unnamed)

    def _lengths(self, shapes: Sequence[tuple[int, ...]]) -> dict[str, int]:
        lengths: dict[str, int] = {}
        for number, (names, shape) in enumerate(zip(self.images, shapes)):
            for name, length in zip(names, shape):
                if lengths.setdefault(name, length) != length:
                    raise ValueError(
                        f"map_tiles: {self.describe(name)} is {length} long in image[{number}], and "
                        f"{lengths[name]} in an image before it. Give images of one size, or another "
                        "letter in axes to an axis that differs."
                    )
        return lengths


def _terms(text: Any) -> tuple[list[str], list[str]]:
    """The parts of the text for each image, and for each result."""
    if not isinstance(text, str):
        raise TypeError(f"map_tiles: axes is {text!r}. Give a string, {_EXAMPLE}.")
    sides = [side.split(",") for side in "".join(text.split()).split("->")]
    if len(sides) != 2:
        raise ValueError(
            f'map_tiles: axes is {text!r}. Give the axes of the image, "->", and those of the result, '
            f"{_EXAMPLE}."
        )
    for term in (*sides[0], *sides[1]):
        letters = term.replace("...", "", 1)
        if not re.fullmatch("[a-zA-Z]*", letters) or len(set(letters)) < len(letters):
            raise ValueError(
                f"map_tiles: axes={text!r} has {term!r}. Give each axis of an array a letter of its own, "
                f"{_EXAMPLE}."
            )
    return sides[0], sides[1]


def _numbered(count: int) -> Names:
    return tuple(map(str, range(-count, 0)))


def _names(term: str, unnamed: Names) -> Names:
    before, dots, after = term.partition("...")
    return (*before, *(unnamed if dots else ()), *after)
