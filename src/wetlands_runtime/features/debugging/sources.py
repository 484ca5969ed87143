"""The text of code that only the host has: a notebook's cell, or a file that a cluster's node lacks."""

from __future__ import annotations

import ast
import linecache

from wetlands_transfer.code import cells
from wetlands_transfer.code.compiling import parse


def text_of(filename: str, function: str, line: int) -> str:
    """The whole cell or file of a function that includes this line, or nothing. It ends with a newline."""
    if filename in linecache.cache or filename.endswith(".py"):
        linecache.checkcache(filename)
        return "".join(linecache.getlines(filename))
    # A magic such as %%time compiles its cell under a name that linecache lacks.
    candidates = (text for text in cells.texts() if function.strip("<>") in text)
    text = next((text for text in candidates if filename[:1] == "<" and _defines(text, function, line)), "")
    return text and text.rstrip("\n") + "\n"


def _defines(text: str, function: str, line: int) -> bool:
    return any(
        getattr(node, "name", "<lambda>") == function
        and min(each.lineno for each in (node, *getattr(node, "decorator_list", ()))) <= line
        and line <= (node.end_lineno or 0)
        for node in ast.walk(parse(text))
        if isinstance(node, (ast.FunctionDef, ast.AsyncFunctionDef, ast.Lambda))
    )
