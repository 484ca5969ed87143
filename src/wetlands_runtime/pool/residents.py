"""The host's side of an object that stays in each worker: its recipe, and who still needs it."""

from __future__ import annotations

import os
import weakref
from collections.abc import Iterable, Sequence
from typing import Any, Callable, NoReturn, Protocol

from wetlands_transfer import TransferError
from wetlands_transfer.engine import (
    Packer,
    Peer,
    StagedValues,
    StandIn,
    TransferRecord,
    forks,
    from_finalizer,
    locks,
)

from ..wire.protocol import Keep
from ..worker import residents


class ResidentKeeper(Protocol):
    """The part of a pool that a resident needs."""

    peer: Peer

    def forget(self, key: str) -> None:
        """Have every worker free a resident."""


class _Holdings:
    """All that is freed with a resident. It does not refer to the resident, so dropping that is noticed."""

    def __init__(self, key: str, arguments: StagedValues, peer: Peer) -> None:
        self.arguments = arguments
        self.peer = peer  # whom they are staged for
        self.pools: weakref.WeakSet[ResidentKeeper] = weakref.WeakSet()
        self._key = key
        self._pid = forks.pid

    def free(self) -> None:
        if self._pid == forks.pid:
            for pool in list(self.pools):
                pool.forget(self._key)
            self.pools.clear()
            self.arguments.close()


class Resident(StandIn):
    """An object that each worker makes once and keeps. Get one from `Environment.resident`.

    Pass it in a call's arguments, at any depth, or in place of `module_path` to call one of its methods.
    It is freed by `Environment.cleanup`, or when it has been dropped.
    """

    parcel = ()  # none of its data goes with a call

    def __init__(
        self,
        recipe: Keep,
        arguments: StagedValues,
        peer: Peer,
        stage_again: Callable[[StagedValues, Peer], StagedValues],
        owner: object,
    ) -> None:
        self.recipe = recipe
        self._holdings = _Holdings(recipe.id, arguments, peer)
        self._stage_again = stage_again
        self._owner = weakref.ref(owner)
        self._lock = locks.Lock()
        self._borrowers: set[int] = set()
        self._is_closed = False
        residents.handles[recipe.id] = self
        self._finalizer = weakref.finalize(self, from_finalizer, self._holdings.free)
        self._finalizer.atexit = False

    def __repr__(self) -> str:
        made_by = f"{os.path.basename(self.recipe.module)}:{self.recipe.function}"
        return f"<resident from {made_by}{', cleaned up' * self._is_closed}>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"{self!r} exists only in workers. Pass it to a call of its own environment.")

    def __copy__(self) -> Resident:
        return self

    def __deepcopy__(self, memo: object) -> Resident:
        return self

    @property
    def arguments(self) -> StagedValues:
        """The factory's arguments."""
        return self._holdings.arguments

    @property
    def borrowed(self) -> list[Any]:
        """The residents and prepared values among those."""
        return self.arguments.borrowed

    def reduce_for(self, router: Any) -> Any:
        router.stand_ins.append(self)
        return residents.find, (self.recipe.id,)

    def require_open(self) -> None:
        if self._is_closed:
            raise TransferError(f"Cannot use {self!r}. Call env.resident again.")

    def require_owner(self, owner: object) -> None:
        if self._owner() is not owner:
            raise TransferError(
                f"Cannot use {self!r}: it belongs to another environment. Call resident() on this one."
            )

    def enter(self, pool: ResidentKeeper) -> None:
        """Get ready for a pool's workers. They may be elsewhere than those of an earlier launch."""
        with self._lock:
            holdings = self._holdings
            holdings.pools.add(pool)
            if holdings.peer != pool.peer:
                old, holdings.arguments = holdings.arguments, self._stage_again(holdings.arguments, pool.peer)
                holdings.peer = pool.peer
                old.close()

    def borrow(self, borrower: int) -> Sequence[TransferRecord]:
        self._borrowers.add(borrower)
        self.require_open()
        return ()

    def lend_to(self, packer: Packer) -> None:
        packer.borrowed.append(self)
        self._borrowers.add(id(packer))

    def give_back(self, borrower: int) -> None:
        self._borrowers.discard(borrower)
        if self._is_closed and not self._borrowers and self._finalizer.detach():
            self._holdings.free()

    def close(self) -> None:
        self._is_closed = True
        self.give_back(0)


def residents_in(borrowed: Iterable[Any]) -> list[Resident]:
    """The residents among what a packer has borrowed, and among what that has, and so on."""
    found: dict[Resident, None] = {}
    for each in borrowed:
        found.update(dict.fromkeys(residents_in(each.borrowed)))
        if isinstance(each, Resident):
            found[each] = None
    return list(found)
