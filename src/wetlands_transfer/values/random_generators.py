"""Generators of random numbers.

- A library's global generator means the receiver's own. So do the functions that draw from it, which are its
  methods, and the objects that hold it, such as SciPy's distributions. A copy would repeat in every call.
- Any other generator is copied with its state. NumPy's own pickles of them do not load in an older NumPy.
"""

from __future__ import annotations

import importlib
import itertools
import sys
from collections.abc import Sequence
from typing import Any

from ..notices import warn_once
from . import places

_GLOBAL = (("random", "_inst"), ("numpy.random.mtrand", "_rand"), ("torch", "default_generator"))
_CLASSES = {
    "random": ("Random",),
    "numpy.random": ("Generator", "RandomState", "BitGenerator"),
    "torch": ("Generator",),
}
_MAX_SEARCH = 1000  # objects, from each variable


def is_generator_class(cls: type) -> bool:
    spaces = {module: getattr(sys.modules.get(module), "__dict__", {}) for module in _CLASSES}
    bases = [spaces[module].get(name) for module, names in _CLASSES.items() for name in names]
    stateless = spaces["random"].get("SystemRandom")
    return any(base in cls.__mro__ for base in bases) and stateless not in cls.__mro__


def reduce_global(generator: Any) -> Any:
    for module, name in _GLOBAL:
        if getattr(sys.modules.get(module), name, None) is generator:
            return _global, (module, name)
    return NotImplemented


def _global(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


def warn_if_unasked(generator: Any, definitions: Sequence[Any]) -> None:
    """Warn if the generator travels only because one of these functions or classes mentions it."""
    for definition in reversed(definitions):
        for name, value in places.variables_of(definition):
            inside = itertools.islice(places.walk(value, ""), _MAX_SEARCH)
            if any(each is generator for each, _ in inside):
                warn_once(
                    f"generator {definition.__module__}.{name}",
                    f"{definition.__qualname__} uses {name}, which is or holds a random generator. Every "
                    "call gets the same copy of it, and so draws the same numbers. Pass each call a seed or "
                    "a generator of its own as an argument, or make the generator inside the function.",
                )
                return


def reduce_stateless(value: Any) -> Any:
    return (type(value), ()) if type(value).__name__ == "SystemRandom" else NotImplemented


def reduce_numpy(value: Any) -> Any:
    random = sys.modules.get("numpy.random")
    cls = type(value)
    if random is None or getattr(random, cls.__name__, None) is not cls:
        return NotImplemented
    if cls is random.Generator:
        return cls, (value.bit_generator,)
    if cls is random.RandomState:
        return _random_state, (value._bit_generator, value.get_state(legacy=False))
    if cls is random.SeedSequence:
        return _seed_sequence, (value.state,)
    if isinstance(value, random.BitGenerator):
        return _bit_generator, (cls, value._seed_seq, value.state)
    return NotImplemented


def _random_state(bit_generator: Any, state: dict[str, Any]) -> Any:
    import numpy as np

    generator = np.random.RandomState(bit_generator)
    generator.set_state(state)
    return generator


def _seed_sequence(state: dict[str, Any]) -> Any:
    import numpy as np

    return np.random.SeedSequence(**state)


def _bit_generator(cls: Any, seeds: Any, state: dict[str, Any]) -> Any:
    generator = cls(seeds)
    generator.state = state
    return generator
