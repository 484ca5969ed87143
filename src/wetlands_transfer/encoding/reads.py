"""Read from objects, and later tell quickly whether the same reads would still give the same."""

from __future__ import annotations

from itertools import chain, repeat
from operator import is_
from typing import Any, Callable

_MISSING = object()


class RecordedReads:
    """A record of reads. It holds what each read found, so comparing by identity is exact.

    The reads are kept in columns, so that `has_changed` repeats them in native loops.
    """

    def __init__(self) -> None:
        self._attributes: tuple[list[Any], list[str], list[Any]] = [], [], []
        self._entries: tuple[list[Any], list[str], list[Any]] = [], [], []
        self._sizes: tuple[list[Any], list[int]] = [], []
        self._items: tuple[list[Any], list[Any]] = [], []
        self._answers: list[tuple[Callable[..., Any], tuple[Any, ...], Any]] = []

    @property
    def item_count(self) -> int:
        return len(self._items[1])

    def attribute(self, owner: Any, name: str) -> Any:
        return _add_row(self._attributes, owner, name, getattr(owner, name))

    def entry(self, namespace: dict[str, Any], name: str) -> None:
        """Watch one name of a dict, which may lack it."""
        _add_row(self._entries, namespace, name, dict.get(namespace, name, _MISSING))

    def size(self, container: Any) -> None:
        _add_row(self._sizes, container, len(container))

    def items(self, container: Any) -> list[Any]:
        """The items of a built-in container. For a dict, they are its keys and then its values."""
        found: list[Any] = []
        for view in (container, container.values()) if type(container) is dict else (container,):
            items = tuple(view)
            _add_row(self._sizes, view, len(items))
            self._items[0].append(view)
            found += items
        self._items[1].extend(found)
        return found

    def answer(self, function: Callable[..., Any], *args: Any) -> Any:
        """What a function returns. It is compared by equality."""
        self._answers.append((function, args, answer := function(*args)))
        return answer

    def has_changed(self) -> bool:
        (owners, attributes, values), (namespaces, names, entries) = self._attributes, self._entries
        (containers, sizes), (views, items) = self._sizes, self._items
        try:
            return not (
                [*map(len, containers)] == sizes
                and all(map(is_, chain(*views), items))
                and all(map(is_, map(getattr, owners, attributes), values))
                and all(map(is_, map(dict.get, namespaces, names, repeat(_MISSING)), entries))
                and all(function(*args) == answer for function, args, answer in self._answers)
            )
        except Exception:  # what could be read before is gone
            return True


def _add_row(columns: tuple[list[Any], ...], *row: Any) -> Any:
    for column, value in zip(columns, row):
        column.append(value)
    return row[-1]
