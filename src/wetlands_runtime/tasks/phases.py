"""The phases of a job, and the one table that moves it between them. There is no I/O and no lock here.

- An event that a phase has no row for changes nothing. So whoever comes second in a race does no harm.
- A job finishes once, and is sent again only after RETRY.
- Once it has been told to stop, it never runs again.
"""

from __future__ import annotations

import enum
from typing import NamedTuple

from .status import Outcome


class Phase(enum.IntEnum):
    """A stage in a job's life."""

    NEW = enum.auto()  # made, and not started
    QUEUED = enum.auto()  # waits for a worker
    ASSIGNED = enum.auto()  # has a worker, and has not been sent
    RUNNING = enum.auto()
    STOPPING = enum.auto()  # asked to stop; it may still complete
    UNREADABLE = enum.auto()  # a value of its worker's would not open, perhaps because the worker died
    DECIDED = enum.auto()  # its outcome is known, and its worker is still busy with it
    KILLING = enum.auto()  # its worker is being killed
    FINISHED = enum.auto()


class Event(enum.IntEnum):
    """A thing that happens to a job."""

    START = enum.auto()
    ASSIGN = enum.auto()
    SEND = enum.auto()
    FAIL = enum.auto()  # on the host: it cannot be captured, queued or sent
    STUCK = enum.auto()  # no worker will ever take it
    CANCEL = enum.auto()
    INTERRUPT = enum.auto()  # Ctrl-C, or a cancel by force
    SHUTDOWN = enum.auto()
    GRACE_OVER = enum.auto()
    TIMEOUT = enum.auto()
    RESULT = enum.auto()  # a result has been opened, and the worker has yet to clean up after it
    BAD_VALUE = enum.auto()  # a value from the worker would not open
    ANSWER = enum.auto()  # the worker's last word
    STOPPED = enum.auto()  # the same, when it has stopped as asked
    DEATH = enum.auto()
    RETRY = enum.auto()  # a death, after which the job may run again


class Action(enum.IntEnum):
    """A thing that the pool must do after a transition."""

    PLACE = enum.auto()  # give the job to a worker, or queue it
    ASK_TO_STOP = enum.auto()
    START_GRACE = enum.auto()  # which ends in GRACE_OVER
    KILL = enum.auto()
    FINISH = enum.auto()  # free its worker, clean up, and then tell its task


class Transition(NamedTuple):
    """A cell of the table. If it `decides`, the event's outcome replaces the job's."""

    phase: Phase
    decides: bool = False
    actions: tuple[Action, ...] = ()


def _row(*cells: tuple[tuple[Event, ...], Transition]) -> dict[Event, Transition]:
    return {event: transition for events, transition in cells for event in events}


P, E, A = Phase, Event, Action
_FINISH = Transition(P.FINISHED, True, (A.FINISH,))
_FINISH_AS_DECIDED = Transition(P.FINISHED, False, (A.FINISH,))
_KILL = Transition(P.KILLING, True, (A.KILL,))
_KILL_AS_DECIDED = Transition(P.KILLING, False, (A.KILL,))
_QUEUE = Transition(P.QUEUED, False, (A.PLACE,))
_GIVEN_UP = (E.FAIL, E.CANCEL, E.INTERRUPT, E.SHUTDOWN)
_WORKER_IS_DONE = (E.ANSWER, E.STOPPED, E.DEATH, E.RETRY)

TRANSITIONS: dict[Phase, dict[Event, Transition]] = {
    P.NEW: _row(((E.START,), _QUEUE), (_GIVEN_UP, _FINISH)),
    P.QUEUED: _row(((E.ASSIGN,), Transition(P.ASSIGNED)), ((*_GIVEN_UP, E.STUCK), _FINISH)),
    P.ASSIGNED: _row(
        ((E.SEND,), Transition(P.RUNNING)),
        ((E.RETRY,), _QUEUE),
        ((*_GIVEN_UP, E.DEATH), _FINISH),
    ),
    P.RUNNING: _row(
        ((E.CANCEL,), Transition(P.STOPPING, True, (A.ASK_TO_STOP,))),
        ((E.INTERRUPT,), Transition(P.STOPPING, True, (A.START_GRACE, A.ASK_TO_STOP))),
        ((E.SHUTDOWN,), Transition(P.STOPPING, True)),  # its worker is asked to exit
        ((E.TIMEOUT,), _KILL),
        ((E.RESULT,), Transition(P.DECIDED, True)),
        ((E.BAD_VALUE,), Transition(P.UNREADABLE, True, (A.ASK_TO_STOP,))),
        ((E.RETRY,), _QUEUE),
        ((E.FAIL, E.ANSWER, E.STOPPED, E.DEATH), _FINISH),
    ),
    P.STOPPING: _row(
        ((E.INTERRUPT,), Transition(P.STOPPING, False, (A.START_GRACE,))),
        ((E.GRACE_OVER,), _KILL_AS_DECIDED),
        ((E.TIMEOUT,), _KILL),
        ((E.RESULT, E.BAD_VALUE), Transition(P.DECIDED, True)),
        ((E.STOPPED,), _FINISH_AS_DECIDED),
        ((E.FAIL, E.ANSWER, E.DEATH, E.RETRY), _FINISH),
    ),
    P.UNREADABLE: _row(
        ((E.CANCEL, E.SHUTDOWN), Transition(P.DECIDED)),
        ((E.INTERRUPT,), Transition(P.DECIDED, False, (A.START_GRACE,))),
        ((E.TIMEOUT,), _KILL_AS_DECIDED),
        ((E.ANSWER, E.STOPPED), _FINISH_AS_DECIDED),
        ((E.RETRY,), _QUEUE),
        ((E.DEATH,), _FINISH),
    ),
    P.DECIDED: _row(
        ((E.INTERRUPT,), Transition(P.DECIDED, False, (A.START_GRACE,))),
        ((E.GRACE_OVER, E.TIMEOUT), _KILL_AS_DECIDED),
        (_WORKER_IS_DONE, _FINISH_AS_DECIDED),
    ),
    P.KILLING: _row((_WORKER_IS_DONE, _FINISH_AS_DECIDED)),
    P.FINISHED: {},
}


class Lifecycle:
    """A job's phase, and the outcome that it would finish with now."""

    def __init__(self) -> None:
        self.phase = Phase.NEW
        self.outcome: Outcome | None = None

    def apply(self, event: Event, outcome: Outcome | None = None) -> Transition | None:
        """Move on, or return None if the event means nothing in this phase."""
        transition = TRANSITIONS[self.phase].get(event)
        if transition is not None:
            if transition.decides:
                self.outcome = outcome
            self.phase = transition.phase
        return transition
