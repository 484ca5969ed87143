"""What a task shows, against a model, under every order of inputs."""

import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from wetlands_runtime import ExecutionException, TaskEventType, TaskStatus
from wetlands_runtime.tasks.listeners import EventQueue
from wetlands_runtime.tasks.state import TaskState
from wetlands_runtime.tasks.status import CANCELED, Outcome, Progress

pytestmark = pytest.mark.portable

ENDINGS = {
    TaskEventType.COMPLETION: TaskStatus.COMPLETED,
    TaskEventType.FAILURE: TaskStatus.FAILED,
    TaskEventType.CANCELATION: TaskStatus.CANCELED,
}
numbers = st.none() | st.integers(-2, 9)


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.state = TaskState("work")
        self.queue = EventQueue(lambda: None)
        self.state.subscribe(self.queue)
        self.events = []
        self.expected = {"result": None, "failure": None, "outputs": {}, "progress": Progress()}

    @property
    def finished(self):
        return any(event in ENDINGS for event in self.events)

    @property
    def running(self):
        return bool(self.events) and not self.finished

    def expect(self, allowed, wanted, **changes):
        heard = [kind for kind, _ in iter(self.queue.take, None)]
        assert heard == ([wanted] if allowed else [])
        if allowed:
            self.events.append(wanted)
            self.expected.update(changes)

    @rule()
    def begin(self):
        self.state.begin()
        self.expect(not self.events, TaskEventType.STARTED)

    @rule(message=st.none() | st.text(max_size=1), current=numbers, maximum=numbers)
    def update(self, message, current, maximum):
        new = Progress(message, current, maximum)
        merged = self.expected["progress"]._replace(
            **{k: v for k, v in new._asdict().items() if v is not None}
        )
        self.state.update(new)
        self.expect(self.running, TaskEventType.UPDATE, progress=merged)

    @rule(key=st.sampled_from("ab"), value=numbers)
    def set_output(self, key, value):
        self.state.update(outputs={key: value})
        self.expect(self.running, TaskEventType.UPDATE, outputs={**self.expected["outputs"], key: value})

    @rule(result=numbers)
    def complete(self, result):
        self.state.finish(Outcome(TaskStatus.COMPLETED, result))
        self.expect(not self.finished, TaskEventType.COMPLETION, result=result)

    @rule()
    def fail(self):
        error = ExecutionException("no")
        self.state.finish(Outcome(TaskStatus.FAILED, error))
        self.expect(not self.finished, TaskEventType.FAILURE, failure=error)

    @rule()
    def cancel(self):
        self.state.finish(CANCELED)
        self.expect(not self.finished, TaskEventType.CANCELATION)

    @invariant()
    def the_state_follows_from_the_events(self):
        last = self.events[-1] if self.events else None
        assert self.state.status is ENDINGS.get(last, TaskStatus.RUNNING if last else TaskStatus.PENDING)
        assert self.state.status.is_finished() is self.state.done.is_set is self.finished
        assert self.state.ending is (last if self.finished else None)
        assert {name: getattr(self.state, name) for name in self.expected} == self.expected
        assert self.state.progress.fraction is None or 0 <= self.state.progress.fraction <= 1


TestMachine = Machine.TestCase
