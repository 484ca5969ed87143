"""Find bytecode that an object has pickled for itself, where our pickler sees only bytes.

Another version of Python may load such code without an error, and compute something else.
"""

from __future__ import annotations

import itertools
import re
from typing import Any

# How cloudpickle and dill make a code object.
_PICKLED = re.compile(
    rb"_builtin_type.{1,16}CodeType|dill\._dill.{1,4}_create_code|\x0c_create_code", re.DOTALL
)
# How marshal starts one: its counts and flags, then its instructions.
_MARSHALLED = re.compile(rb"[c\xe3](?:.\0\0\0){3}(?:....){2,3}[s\xf3]..\0\0", re.DOTALL)
_MAX_ITEMS = 64  # of each container


def holds_bytecode(part: Any, depth: int = 4) -> bool:
    """Whether a reduction, or a part of one, does. Other objects in it get their own turn."""
    if type(part) in (bytes, bytearray):
        return bool(_PICKLED.search(part) if part[:1] == b"\x80" else _MARSHALLED.match(part))
    if depth and type(part) in (tuple, list, dict):
        items = itertools.islice(part.values() if type(part) is dict else part, _MAX_ITEMS)
        return any(holds_bytecode(item, depth - 1) for item in items)
    return False
