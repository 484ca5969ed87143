"""The host's side of an object that stays in each worker: its recipe, and who still needs it."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from typing import Any, Callable, NoReturn

from wetlands_transfer import TransferError
from wetlands_transfer.engine import Packer, Peer, StagedValues, StandIn, TransferRecord, from_finalizer
from wetlands_transfer.system import forks, locks

from ...calls.options import CallOptions
from ...calls.target import Target
from ...pool.job import Attachment, Job
from ...pool.pool import Pool
from . import worker
from .freeing import free_in_workers
from .worker import Keep


class _Holdings:
    """All that is freed with a resident. It does not refer to the resident, so dropping that is noticed."""

    def __init__(self, recipe: Keep, arguments: StagedValues, peer: Peer) -> None:
        self.arguments = arguments
        self.peer = peer  # whom they are staged for
        self.pools: weakref.WeakSet[Pool[Any]] = weakref.WeakSet()
        self._recipe = recipe
        self._pid = forks.pid

    def free(self, *, for_good: bool = False) -> None:
        if self._pid == forks.pid:
            for pool in list(self.pools):
                free_in_workers(pool, self._recipe, for_good=for_good)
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
        name: str,
        recipe: Keep,
        arguments: StagedValues,
        peer: Peer,
        stage_again: Callable[[StagedValues, Peer], StagedValues],
        owner: object,
    ) -> None:
        self.recipe = recipe
        self._name = name
        self._holdings = _Holdings(recipe, arguments, peer)
        self._stage_again = stage_again
        self._owner = weakref.ref(owner)
        self._lock = locks.Lock()
        self._borrowers: set[int] = set()
        self._is_closed = False
        worker.handles[recipe.id] = self
        self._finalizer = weakref.finalize(self, from_finalizer, self._holdings.free)
        self._finalizer.atexit = False

    def __repr__(self) -> str:
        return f"<resident from {self._name}{', cleaned up' * self._is_closed}>"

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
        return worker.find, (self.recipe.id,)

    def target_for(self, method: str) -> Target:
        """One of its methods, as the function of a call."""
        name = f"{self._name.rpartition(':')[0] or self._name}:{method}"
        return Target(name, self.recipe.module, method, self, attach=self._be_target, scope=self.recipe.scope)

    def _be_target(self, options: CallOptions) -> None:
        self.require_owner(options.source)
        self.require_open()
        options.attach(_AsTarget(self))

    def attach_to(self, job: Job) -> None:
        job.attached(_Recipes).add(job, self)

    def require_open(self) -> None:
        if self._is_closed:
            raise TransferError(f"Cannot use {self!r}. Call env.resident again.")

    def require_owner(self, owner: object) -> None:
        if self._owner() is not owner:
            raise TransferError(
                f"Cannot use {self!r}: it belongs to another environment. Call resident() on this one."
            )

    def enter(self, pool: Pool[Any]) -> None:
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
        if not worker.is_restaging.get():  # another resident keeps this one, even if it has been cleaned up
            self.require_open()
        return ()

    def lend_to(self, packer: Packer) -> None:
        packer.borrowed.append(self)
        self._borrowers.add(id(packer))

    def give_back(self, borrower: int) -> None:
        self._borrowers.discard(borrower)
        if self._is_closed and not self._borrowers and self._finalizer.detach():
            self._holdings.free(for_good=True)

    def close(self) -> None:
        self._is_closed = True
        self.give_back(0)


class _AsTarget(Attachment):
    """The resident whose method a call runs."""

    in_worker = f"{__package__}.worker:use_as_target"

    def __init__(self, resident: Resident) -> None:
        self._resident = resident

    def options(self) -> Any:
        return self._resident.recipe.id

    def on_new_job(self, job: Job) -> None:
        self._resident.lend_to(job.packer)
        job.wants.update((self._resident.recipe.id, self._resident.recipe.factory))


class _Recipes(Attachment):
    """The residents of one job. Its worker is sent the recipes that it lacks."""

    def __init__(self) -> None:
        self._residents: dict[Resident, None] = {}

    def add(self, job: Job, resident: Resident) -> None:
        if resident not in self._residents:
            resident.require_owner(job.owner)
            resident.lend_to(job.packer)
            self._residents[resident] = None
            job.wants.update((resident.recipe.id, resident.recipe.factory))
            if job.slot is not None:  # it is in a value that follows the call
                self._send(job, resident)

    def before_send(self, job: Job) -> bool:
        for resident in self._residents:
            self._send(job, resident)
        return True

    def _send(self, job: Job, resident: Resident) -> None:
        if resident.recipe.id not in job.slot.has:
            resident.enter(job.pool)
            job.slot.send(resident.recipe, job.state.id, resident.arguments.parcel)
            job.slot.has.add(resident.recipe.id)
