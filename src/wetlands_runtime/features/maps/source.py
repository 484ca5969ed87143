"""Take a map's items from the user's iterable, and capture them.

Each item is captured before the next is taken, so a source may reuse its buffer. A small item becomes an
entry that needs nothing kept. Any other becomes a job at once, which owns what was made for it.
"""

from __future__ import annotations

import collections
import itertools
import time
from collections.abc import Iterable
from typing import Any, Callable, NamedTuple

from wetlands_transfer.engine import ATOMS, Packer, is_small_and_plain, plain_parcel

from ...calls.options import CallOptions, arguments
from ...exceptions import as_failure
from ...pool.control import JobControl
from .batch import SMALL_BYTES, Parceled, leaves_containers_inline
from .jobs import ItemError, ItemsJob, items_job, spread

_SEQUENCES = (list, tuple, range)


class Part(NamedTuple):
    """Some items that follow each other, from the one at the position `first`.

    Attributes:
        entries: One for each item. If there is a job, it has them, and these only count them.
        errors: Why items could not be captured, by their positions. The job lacks those.
        retries: For an item that has lost a worker: how often it may still lose one.
    """

    first: int
    entries: list[Any]
    control: JobControl[ItemsJob] | None = None
    errors: dict[int, ItemError] | None = None
    retries: int | None = None


class ItemSource:
    """The items that a map has yet to take.

    Args:
        star: Whether an item is a sequence, which goes as one value and is spread in the worker.
        spreads: Whether an item is a tuple of arguments, each of which is a value.

    Attributes:
        is_sequence: Whether taking an item runs none of the user's code, so that many can be taken at once.
        has_ended: Whether all have been taken, or the iterable has raised `error`.
    """

    def __init__(self, options: CallOptions, items: Iterable[Any], *, star: bool, spreads: bool) -> None:
        assert options.table is not None
        self.is_sequence, self.spreads = type(items) in _SEQUENCES, spreads
        self.has_ended = False
        self.error: BaseException | None = None
        self._options, self._items, self._star = options, iter(items), star
        self._ahead: collections.deque[Any] = collections.deque()  # taken from a sequence, and not captured
        self._count = 0
        named = "any" if options.transfer else None
        self._is_inline = leaves_containers_inline(options.table, named, options.call.default_transfer)

    def take(self, most: int) -> Part | None:
        """Small items up to that number, or else one item. None at the end."""
        if not self._ahead:
            items = self._next(most if self.is_sequence else 1)
            if not items or self._are_entries(items):
                return self._part(items)
            self._ahead += items
        entries: list[Any] = []
        while self._ahead and len(entries) < most and (entry := self._plain_entry(self._ahead[0])) is not _NO:
            entries.append(entry)
            self._ahead.popleft()
        if entries:
            return self._part(entries)
        item = self._ahead.popleft()
        return self._captured(lambda packer: [self._entry(item, packer)], may_be_small=True)

    def take_chunk(
        self, size: int, most_bytes: int, seconds: float, is_closed: Callable[[], bool]
    ) -> Part | None:
        """So many items as one job, or those that fit in the bytes and that come within the seconds."""

        def capture(packer: Packer) -> list[Any]:
            entries, deadline = [], time.monotonic() + seconds
            try:
                for item in self._items:
                    if type(item) is str:
                        packer.nbytes += len(item)
                    entry = item if type(item) in ATOMS and not self._star else self._plain_entry(item)
                    entries.append(self._entry(item, packer) if entry is _NO else entry)
                    if len(entries) >= size or packer.nbytes >= most_bytes:
                        return entries
                    if is_closed() or time.monotonic() > deadline:
                        return entries
            except BaseException as error:  # the items before it still get their results
                self.error = error
            self.has_ended = True
            return entries

        return self._captured(capture, may_be_small=False)

    def _next(self, count: int) -> list[Any]:
        try:
            items = [*itertools.islice(self._items, count)]
        except BaseException as error:
            items, self.error = [], error
        self.has_ended = not items
        return items

    def _part(self, entries: list[Any], *rest: Any) -> Part | None:
        self._count += len(entries)
        return Part(self._count - len(entries), entries, *rest) if entries else None

    def _are_entries(self, items: list[Any]) -> bool:
        """Whether all are short and unchanging, and so are their own entries."""
        kinds, values = {*map(type, items)}, items
        if kinds == {tuple} and (self._is_inline or self.spreads) and max(map(len, items)) <= 16:
            values = [*itertools.chain.from_iterable(items)]
            kinds = {*map(type, values)}
        elif self._star:
            return False
        longest = max([len(each) for each in values if type(each) is str]) if str in kinds else 0
        return kinds <= ATOMS and longest <= SMALL_BYTES

    def _plain_entry(self, item: Any) -> Any:
        """The entry of an item that plain pickle can carry, or else `_NO`."""
        if self._are_entries([item]):
            return item
        if self._is_inline and type(item) is not (dict if self._star else None) and is_small_and_plain(item):
            parcel = plain_parcel([*item] if self.spreads else [item])
            if len(parcel[0]) <= SMALL_BYTES:
                return Parceled(parcel)
        return _NO

    def _entry(self, item: Any, packer: Packer) -> Any:
        try:
            values, paths, _ = arguments(
                item if self.spreads else [spread(item) if self._star else item], None
            )
            names = self._options.names_for(range(len(values)))
            return Parceled(packer.pack(values, paths, names, copy=not self.is_sequence or self.spreads))
        except (Exception, SystemExit) as error:
            return ItemError(as_failure(error))

    def _captured(self, capture: Callable[[Packer], list[Any]], *, may_be_small: bool) -> Part | None:
        options = self._options
        packer: Packer | None = options.new_packer(repeatable=options.terms.retries > 0)
        assert packer is not None
        try:
            entries = capture(packer)
            errors = {at: each for at, each in enumerate(entries) if type(each) is ItemError}
            sendable = [each for each in entries if type(each) is not ItemError] if errors else entries
            if not sendable:
                return self._part(entries, None, errors)
            if may_be_small and not packer.needs_release and sum(map(len, entries[0].blobs)) <= SMALL_BYTES:
                return self._part([Parceled([*map(bytes, entries[0].blobs)])])
            control, packer = items_job(options, sendable, self.spreads, packer), None
            try:
                options.pool.accept(control.job)
                control.job.capture()
            except (Exception, SystemExit) as error:
                control.fail(error)
            return self._part([None] * len(entries), control, errors)
        finally:
            if packer is not None:
                packer.release()


_NO: Any = object()
