"""The state machine against a model, under every order of inputs."""

import ast
import inspect

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, rule

from wetlands_runtime import ExecutionException, TaskEventType, TaskStatus
from wetlands_runtime.tasks.state import Progress, TaskState

ENDINGS = {
    TaskEventType.COMPLETION: TaskStatus.COMPLETED,
    TaskEventType.FAILURE: TaskStatus.FAILED,
    TaskEventType.CANCELATION: TaskStatus.CANCELED,
}
numbers = st.none() | st.integers(-2, 9)


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.state = TaskState()
        self.events = []
        self.starts = 0
        self.expected = {"result": None, "exception": None, "outputs": {}, "progress": Progress()}

    @property
    def finished(self):
        return any(event in ENDINGS for event in self.events)

    @property
    def running(self):
        return bool(self.events) and not self.finished

    def expect(self, allowed, wanted, got, **changes):
        assert got is (wanted if allowed else None)
        if allowed:
            self.events.append(got)
            self.expected.update(changes)

    @rule()
    def start(self):
        first = self.starts == 0 and not self.finished
        assert self.state.start() is first
        self.starts += first

    @rule()
    def dispatch(self):
        self.expect(self.starts and not self.events, TaskEventType.STARTED, self.state.dispatch())

    @rule(message=st.none() | st.text(max_size=1), current=numbers, maximum=numbers)
    def update(self, message, current, maximum):
        new = Progress(message, current, maximum)
        merged = self.expected["progress"]._replace(
            **{k: v for k, v in new._asdict().items() if v is not None}
        )
        self.expect(self.running, TaskEventType.UPDATE, self.state.update(new), progress=merged)

    @rule(key=st.sampled_from("ab"), value=numbers)
    def set_output(self, key, value):
        outputs = {**self.expected["outputs"], key: value}
        self.expect(self.running, TaskEventType.UPDATE, self.state.set_output(key, value), outputs=outputs)

    @rule(result=numbers)
    def complete(self, result):
        self.expect(self.running, TaskEventType.COMPLETION, self.state.complete(result), result=result)

    @rule()
    def fail(self):
        error = ExecutionException("no")
        self.expect(not self.finished, TaskEventType.FAILURE, self.state.fail(error), exception=error)

    @rule()
    def cancel(self):
        self.expect(not self.finished, TaskEventType.CANCELATION, self.state.cancel())

    @invariant()
    def the_state_follows_from_the_events(self):
        last = self.events[-1] if self.events else None
        assert self.state.status is ENDINGS.get(last, TaskStatus.RUNNING if last else TaskStatus.PENDING)
        assert self.state.status.is_finished() is self.finished
        assert self.state.ending is (last if self.finished else None)
        assert {name: getattr(self.state, name) for name in self.expected} == self.expected
        assert self.state.progress.fraction is None or 0 <= self.state.progress.fraction <= 1


TestMachine = Machine.TestCase


def test_the_state_machine_imports_nothing_that_could_do_io():
    nodes = list(ast.walk(ast.parse(inspect.getsource(inspect.getmodule(TaskState)))))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {name.name for node in nodes if isinstance(node, ast.Import) for name in node.names}
    assert imported == {"__future__", "enum", "typing", "exceptions"}
