"""The text of a notebook's cells, which have no file.

IPython keeps each cell in `linecache`. A cell that starts with a magic such as `%%time` is kept there as
one call, with the code as a string. The magic compiles that string under a name that `linecache` lacks.

On its way into `linecache`, a form feed or a Unicode line separator becomes a newline, which it is not to
Python. Only IPython's history has the true text of such a cell.
"""

from __future__ import annotations

import ast
import functools
import linecache
import re
import sys

from .compiling import parse

_MAGIC_CALLS = ("run_cell_magic", "run_line_magic")
_FALSE_NEWLINE = re.compile(r"[\v\f\x1c-\x1e\x85\u2028\u2029]")


def texts() -> list[str]:
    """The code of every cell and of every magic in a cell, the newest first."""
    if "IPython" not in sys.modules:
        return []
    # An entry with no time is not from a file.
    entries = [entry for entry in list(linecache.cache.values()) if len(entry) == 4 and entry[1] is None]
    shell = sys.modules["IPython"].get_ipython()
    history = getattr(getattr(shell, "history_manager", None), "input_hist_parsed", ())
    found = [*filter(_FALSE_NEWLINE.search, history), *("".join(entry[2]) for entry in entries)]
    return [text for cell in reversed(found) for text in _with_magics(cell)]


@functools.lru_cache(maxsize=4096)
def _with_magics(text: str) -> tuple[str, ...]:
    found = [text]
    for node in ast.walk(parse(text)) if any(call in text for call in _MAGIC_CALLS) else ():
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in _MAGIC_CALLS:
            for argument in node.args[1:]:
                if isinstance(argument, ast.Constant) and isinstance(argument.value, str):
                    found += _with_magics(_as_python(argument.value))
    return tuple(found)


def _as_python(cell: str) -> str:
    """What IPython compiles for a cell, whose lines may be magics or shell commands themselves."""
    shell = sys.modules["IPython"].get_ipython()
    try:
        return str(shell.transform_cell(cell))
    except Exception:  # there is no shell, or this magic's text is not Python
        return cell
