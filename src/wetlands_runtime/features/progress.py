"""Progress bars."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

from wetlands_transfer.system import locks

if TYPE_CHECKING:
    from ..tasks.task import TaskEvent


@functools.cache
def bar_class() -> Any:
    from tqdm.auto import tqdm

    # As it comes, tqdm starts a thread and makes a named semaphore, and both outlive the bar.
    bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
    bar.set_lock(locks.RLock())
    return bar


def new_bar(label: str, total: float | None = None) -> Any:
    return bar_class()(desc=label, total=total, miniters=0)


def draw(bar: Any, event: TaskEvent) -> None:
    """A listener that shows a task's updates."""
    task = event.task
    bar.total = task.maximum
    bar.set_postfix_str(task.message or "", refresh=False)
    bar.update((task.current or 0) - bar.n)
