"""The host's side of a debugger: each stop of a worker's thread waits for its turn at the one prompt.

- A supervisor only puts a message on a queue. Each stop has a thread of its own, which waits for the person.
- A job's clock stands still from a `Halted` to its `Resumed`, so also while the stop waits for its turn.
"""

from __future__ import annotations

import contextlib
import queue
import time
from collections.abc import Iterator
from typing import Any

from wetlands_transfer.system import forks, locks

from ... import background
from ...background import WAIT_SLICE
from ...pool.job import Attachment, Job
from ...tasks.phases import Phase
from ...tasks.status import Outcome
from ...wire.protocol import Frame
from . import consoles
from .messages import LINE, NOBODY, Halted, HeldByEditor, Resumed, Typed, WantsLine, WantsSource
from .sources import text_of

_STEP_SECONDS = 2.0  # for so long after a step, the prompt is kept for the call that has stepped
_BUSY_SECONDS = 30.0  # for so long, a stop waits for a notebook's cell to run, or for a REPL to be busy


class Stops(Attachment):
    """The threads of one job that a debugger has stopped."""

    def __init__(self) -> None:
        self._open: dict[int, _Stop] = {}
        self._is_held_by_editor = False

    def on_message(self, job: Job, frame: Frame) -> None:
        message = frame.message
        if type(message) is HeldByEditor:
            self._is_held_by_editor = message.is_held
        elif type(message) is Halted:
            stop = self._open[message.number] = _Stop(job, message)
            background.start("debugger", stop.serve)
        elif message.number in self._open:
            self._open[message.number].requests.put(message)
            if type(message) is Resumed:
                del self._open[message.number]

    def stops_clock(self, job: Job) -> bool:
        return bool(self._open) or self._is_held_by_editor

    def is_waited_for(self, job: Job) -> bool:
        return self.stops_clock(job)

    def on_worker_lost(self, job: Job) -> None:
        self._is_held_by_editor = False
        while self._open:
            self._open.popitem()[1].requests.put(None)

    def on_finish(self, job: Job, outcome: Outcome) -> Outcome:
        self.on_worker_lost(job)
        return outcome


class _Turns:
    """The order in which stops get the prompt: that of their coming, but a call that steps keeps it."""

    def __init__(self) -> None:
        self.last: tuple[int, bool] | None = None  # the task that had it last, and whether that had failed
        self._lock = locks.Lock()
        self._waiting: list[_Stop] = []
        self._holder: _Stop | None = None
        self._stepping: tuple[Any, float] = None, 0.0  # a task's latch `done`, and until when

    @contextlib.contextmanager
    def waiting(self, stop: _Stop) -> Iterator[None]:
        with self._lock:
            self._waiting.append(stop)
        try:
            yield
        finally:
            with self._lock:
                self._waiting.remove(stop)
                if self._holder is stop:
                    self._holder = None
                    self._stepping = stop.done, time.monotonic() + _STEP_SECONDS * stop.is_stepping

    def take(self, stop: _Stop) -> bool:
        with self._lock:
            done, until = self._stepping
            is_kept = time.monotonic() < until and not done.is_set
            if self._holder is None and (stop.done is done if is_kept else stop is self._waiting[0]):
                self._holder = stop
            return self._holder is stop


_turns = _Turns()
forks.at_fork(after_in_child=_turns.__init__)  # type: ignore[misc]


class _Stop:
    """One stop, from its `Halted` to its `Resumed`.

    Attributes:
        requests: What the worker has asked for. None says that its job or the worker itself has ended.
    """

    def __init__(self, job: Job, halted: Halted) -> None:
        self.requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.done, self.is_stepping = job.state.done, False
        self._job, self._slot, self._lost, self._halted = job, job.slot, job.slot.lost, halted
        verb = "failed" if halted.is_post_mortem else "stopped"
        self._who = f"{job.state.name} {verb} in worker {job.slot.index} of {job.pool.label}"

    def serve(self) -> None:
        try:
            with _turns.waiting(self):
                while not _turns.take(self):
                    if self._is_over():
                        return
                    time.sleep(WAIT_SLICE / 10)
                self._converse()
        except Exception as error:  # the terminal has gone, for instance
            self._pass_over(f"the prompt failed with {error!r}")

    def _converse(self) -> None:
        if (console := self._free_console()) is None:
            return
        self._answer(LINE, "")
        while (request := self.requests.get()) is not None:
            if type(request) is WantsSource:
                self._answer(LINE, text_of(request.filename, request.function, request.line))
            elif type(request) is WantsLine:
                self._ask(console, request.output)
            else:
                self.is_stepping = request.is_stepping
                return console.write(request.output)

    def _ask(self, console: consoles.PromptConsole, output: str) -> None:
        if (worker := self._slot.worker) is not None:  # what the function has printed comes first
            worker.flush_output()
            self._slot.logs.flush()
        if _turns.last != (speaker := (self._job.state.id, self._halted.is_post_mortem)):
            _turns.last, output = speaker, f"[{self._who}]\n{output}"
        text, newline, prompt = output.rpartition("\n")
        while True:
            console.write(text + newline)
            if (answer := console.read(prompt, self._is_over)) is not None:
                return self._answer(*answer)
            if self._free_console() is None:
                return None

    def _free_console(self) -> consoles.PromptConsole | None:
        """Wait until a person can be asked. If nobody can, or the stop is over, the worker goes on."""
        began = time.monotonic()
        console = consoles.find()
        while console is not None and console.has_person() and not self._is_over():
            if console.is_free():
                return console
            waited = time.monotonic() - began
            if waited > _BUSY_SECONDS:
                self._pass_over(f"nobody waited for its task within {_BUSY_SECONDS:g} s")
                return None
            if waited > 1:
                remedy = f"To get its prompt, call its task's wait_for() within {_BUSY_SECONDS:g} s."
                self._slot.logs.warn_once(f"waits {self._job.state.id}", f"{self._who}. {remedy}")
            time.sleep(WAIT_SLICE)
        if not self._is_over():
            self._pass_over("this program has no terminal or notebook in which to ask for commands")
        return None

    def _pass_over(self, cause: str) -> None:
        job, halted = self._job, self._halted
        what = "post_mortem opened no debugger" if halted.is_post_mortem else "The breakpoint was passed over"
        text = f"{self._who}, at {halted.place}. {what}, because {cause}."
        self._slot.logs.warn_once(f"{job.pool.mark} {job.state.name} {what} {cause}", text)
        self._answer(NOBODY, "")

    def _answer(self, kind: str, text: str) -> None:
        with self._job.lock:
            if not self._lost.is_set:  # or it would go to the worker of the next attempt
                self._job.post(Typed(self._halted.number, kind, text))

    def _is_over(self) -> bool:
        return self._lost.is_set or self._job.lifecycle.phase is not Phase.RUNNING
