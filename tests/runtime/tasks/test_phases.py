"""The table of a job's phases, under every order of events, against what a pool counts on."""

import ast
import inspect
import re

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from wetlands_runtime.tasks import phases, status
from wetlands_runtime.tasks.phases import TRANSITIONS, Action, Event, Lifecycle, Phase

from support import ROOT

pytestmark = pytest.mark.portable

STOPS = (Event.CANCEL, Event.INTERRUPT, Event.SHUTDOWN)
LAST_WORDS = (Event.ANSWER, Event.STOPPED, Event.DEATH)


class Machine(RuleBasedStateMachine):
    """It plays the pool and the worker, knowing only the actions that it is given. Outcomes are events."""

    def __init__(self):
        super().__init__()
        self.job = Lifecycle()
        self.is_placed = self.has_worker = self.is_sent = self.was_told_to_stop = self.is_killed = False
        self.has_grace = False
        self.finishes = self.requests_to_stop = 0
        self.settled = None  # an outcome that nothing may replace

    def apply(self, event):
        transition = self.job.apply(event, event)
        for action in transition.actions if transition else ():
            if action is Action.PLACE:
                assert not self.was_told_to_stop and not self.is_killed
                self.is_placed, self.has_worker, self.is_sent, self.requests_to_stop = True, False, False, 0
            elif action is Action.FINISH:
                assert self.job.outcome is not None
                assert not self.is_sent or event in (*LAST_WORDS, Event.RETRY, Event.FAIL), (
                    "its worker is busy"
                )
                self.finishes += 1
            else:
                assert self.is_sent
                self.requests_to_stop += action is Action.ASK_TO_STOP
                self.has_grace |= action is Action.START_GRACE
                self.is_killed |= action is Action.KILL
        if self.settled is None and (self.finishes or self.is_killed):
            self.settled = self.job.outcome
        return transition is not None

    @rule()
    def start(self):
        was_new = not (self.is_placed or self.finishes)
        assert self.apply(Event.START) is was_new

    @rule()
    def assign(self):
        may = self.is_placed and not (self.has_worker or self.finishes)
        assert self.apply(Event.ASSIGN) is may
        self.has_worker |= may

    @rule()
    def send(self):
        may = self.has_worker and not (self.is_sent or self.finishes)
        assert self.apply(Event.SEND) is may
        assert not (may and self.was_told_to_stop)
        self.is_sent |= may

    @rule(event=st.sampled_from(STOPS))
    def stop(self, event):
        self.was_told_to_stop = True
        self.apply(event)
        assert self.is_sent or self.finishes, "a job that no worker has stops at once"
        assert event is not Event.INTERRUPT or self.finishes or self.has_grace or self.is_killed

    @precondition(lambda self: not self.is_sent)
    @rule(event=st.sampled_from([Event.FAIL, Event.STUCK]))
    def fail_on_the_host(self, event):
        is_queued = self.is_placed and not self.has_worker
        self.apply(event)
        assert self.finishes or (event is Event.STUCK and not is_queued)

    @precondition(lambda self: self.is_sent)
    @rule(event=st.sampled_from([Event.GRACE_OVER, Event.TIMEOUT]))
    def run_out_of_time(self, event):
        if event is Event.TIMEOUT or self.has_grace:
            self.apply(event)
            assert self.is_killed or self.finishes

    @precondition(lambda self: self.is_sent)
    @rule(event=st.sampled_from([Event.RESULT, Event.BAD_VALUE]))
    def hear_a_value(self, event):
        if self.apply(event) and event is Event.RESULT:
            self.settled = event

    @precondition(lambda self: self.is_sent)
    @rule(event=st.sampled_from(LAST_WORDS))
    def hear_the_last_word(self, event):
        self.apply(event)
        assert self.finishes

    @precondition(lambda self: self.has_worker)
    @rule()
    def lose_the_worker_with_a_retry_left(self):
        is_over = self.was_told_to_stop or self.settled is not None
        self.apply(Event.RETRY)
        assert self.finishes if is_over else not self.has_worker

    @invariant()
    def it_finishes_once_and_a_settled_outcome_stays(self):
        assert self.finishes == (self.job.phase is Phase.FINISHED)
        assert self.requests_to_stop <= 1, "a busy worker does not read, so its socket would fill"
        assert self.settled in (None, self.job.outcome)


TestMachine = Machine.TestCase
TestMachine.settings = settings(max_examples=300, stateful_step_count=12)


def test_every_phase_and_event_is_used_and_every_phase_can_finish():
    cells = [cell for row in TRANSITIONS.values() for cell in row.values()]
    assert {Phase.NEW} | {cell.phase for cell in cells} == set(TRANSITIONS) == set(Phase)
    assert {event for row in TRANSITIONS.values() for event in row} == set(Event)
    for phase in set(Phase) - {Phase.FINISHED}:
        assert any(cell.phase is Phase.FINISHED for cell in TRANSITIONS[phase].values())


@pytest.mark.parametrize("module", [phases, status])
def test_the_table_imports_nothing_that_could_do_io(module):
    nodes = list(ast.walk(ast.parse(inspect.getsource(module))))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert imported <= {"__future__", "enum", "typing", "status"}


def test_the_architecture_page_shows_the_table():
    page = (ROOT / "docs" / "maintainers" / "architecture.md").read_text(encoding="utf-8")
    rows = dict(re.findall(r"^\| ([A-Z]+) \|[^|]*\|(.*)\|$", page, re.M))
    assert list(rows) == [phase.name for phase in Phase]
    for phase, row in TRANSITIONS.items():
        moves = [re.findall("[A-Z_]+", move) for move in rows[phase.name].split(";")]
        shown = {(event, words[-1]) for words in moves for event in words[:-1]}
        actual = {(event.name, cell.phase.name) for event, cell in row.items() if cell.phase is not phase}
        assert {move for move in actual if move[1] != "FINISHED"} <= shown <= actual
