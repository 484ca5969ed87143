"""Show in a timeout's error where the function was.

Just before it is killed, the worker writes its threads' stacks as `faulthandler` does, which works even while
native code holds the GIL. A coroutine that waits is on no thread's stack, so those follow in the same form.
"""

from __future__ import annotations

import contextlib
import os
import re
import sys
import traceback
from typing import Any, NamedTuple

from ...exceptions import ExecutionException
from ...logs.marks import STACKS_END_MARK
from .frames import HERE, CodeFolders, users_part

_HEADING = re.compile(r"(?:Thread|Current thread|Coroutine) .*\(most recent call first\):")
_ENTRY = re.compile(r'File "(.*)", line (\d+) in (.*)')
_ESCAPE = re.compile(r"\\(x[89a-f][0-9a-f]|u[0-9a-f]{4}|U[0-9a-f]{8})")
_MAX_STACKS = 8
_LAST_ENTRIES = 3


class _StackEntry(NamedTuple):
    filename: str
    line: int
    function: str


def write_coroutines(stderr: int) -> None:
    """In the worker, on its main thread."""
    text = ""
    with contextlib.suppress(KeyError, RuntimeError):  # there is no event loop
        for task in sys.modules["asyncio"].all_tasks():
            entries, step = [], task.get_coro()
            while frame := getattr(step, "cr_frame", None) or getattr(step, "ag_frame", None):
                code = frame.f_code
                entries.append(f'  File "{code.co_filename}", line {frame.f_lineno} in {code.co_name}\n')
                step = getattr(step, "cr_await", None) or getattr(step, "ag_await", None)
            if task is not sys.modules["asyncio"].current_task():
                text += f"Coroutine of asyncio (most recent call first):\n{''.join(entries[::-1])}"
    os.write(stderr, text.encode("ascii", "backslashreplace") + STACKS_END_MARK)


def add_to_error(error: ExecutionException, worker: Any) -> None:
    """On the host."""
    stacks = _parse(worker.stacks() if hasattr(worker, "stacks") else "")
    folders = _folders_in(stacks)
    shown: dict[tuple[_StackEntry, ...], str] = {}  # threads that are at one place are shown once
    for kind, stack in stacks:
        if entries := tuple(users_part(stack, lambda entry: entry.filename, folders)):
            shown.setdefault(entries, kind)
    if stacks and not shown:  # it is in a function of Python's own, or its values are still crossing
        shown[tuple(stacks[0][1][-_LAST_ENTRIES:])] = "the worker"
    for entries, kind in [*shown.items()][:_MAX_STACKS]:
        error.traceback += [f"Where {kind} was (most recent call last):\n", *_format(entries)]


def _parse(dump: str) -> list[tuple[str, list[_StackEntry]]]:
    """The function's own thread comes first, and each stack's oldest entry does."""
    threads: list[tuple[str, list[_StackEntry]]] = []
    coroutines: list[tuple[str, list[_StackEntry]]] = []
    stack: list[_StackEntry] = []
    for line in dump.splitlines():
        if heading := _HEADING.search(line):
            stack = []
            if heading[0].startswith("Coroutine"):
                coroutines.append(("a coroutine", stack))
            else:
                threads.append(("another thread", stack))
        elif entry := _ENTRY.search(line):
            stack.insert(0, _StackEntry(_unescaped(entry[1]), int(entry[2]), _unescaped(entry[3])))
    # The oldest thread is written last.
    return [("the function", stack) for _, stack in threads[-1:]] + coroutines + threads[:-1]


def _unescaped(text: str) -> str:
    """faulthandler writes only ASCII. On Windows, a folder's name may look like one of its escapes."""
    return text if os.path.exists(text) else _ESCAPE.sub(lambda found: chr(int(found[1][1:], 16)), text)


def _folders_in(stacks: list[tuple[str, list[_StackEntry]]]) -> CodeFolders:
    """The worker's folders, as far as its frames show them. It may be on another machine."""
    names = [entry.filename for _, stack in stacks for entry in stack]

    def first(pattern: str, default: str) -> str:
        return next((found[1] for name in names if (found := re.match(pattern, name))), default)

    return CodeFolders(
        first(r"(.*[/\\](?:lib(?:64)?/python3\.\d+t?|Lib))[/\\](?!(site|dist)-packages)", HERE.library),
        first(r"(.*)[/\\]wetlands_runtime[/\\]worker[/\\]\w+\.py$", HERE.ours),
    )


def _format(entries: tuple[_StackEntry, ...]) -> list[str]:
    from .sources import text_of

    def with_source(entry: _StackEntry) -> tuple[str, int, str, str]:
        lines = text_of(entry.filename, entry.function, entry.line).split("\n")
        return (*entry, "".join(lines[entry.line - 1 : entry.line]).strip())

    return traceback.format_list([*map(with_source, entries)])
