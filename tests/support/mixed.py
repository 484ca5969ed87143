"""A seeded state machine that mixes every feature through the public interface.

The oracle is the same function in this process. An error counts as explained only if a step that could cause
it was taken while that work was open. Each item notes that it ran, so one that runs twice is found too.
"""

import collections
import contextlib
import gc
import itertools
import random
from concurrent.futures import CancelledError

import numpy as np
import psutil
from targets import mixing

from wetlands_runtime import ExecutionException, TaskStatus

from . import LARGE, is_alive, wait_until

MIXING = mixing.__file__


class Work:
    """Something that is under way, with the categories of errors that it may now end in."""

    def __init__(self, value, expected):
        self.value, self.expected, self.excuses = value, expected, set()


def outcome(function, *args):
    try:
        return function(*args)
    except ValueError as error:
        return f"ValueError: {error}"


class Machine:
    def __init__(self, env, seed, journal):
        self.env, self.random, self.journal = env, random.Random(seed), str(journal)
        self.tasks, self.maps, self.streams = [], [], []
        self.residents, self.prepared = [], []  # each with its twin in this process
        self.kept = collections.deque(maxlen=8)  # results that must stay right while memory is reused
        self.names = itertools.count()
        self.may_run, self.has_run = {}, set()
        self.counts = collections.Counter()
        self.options = {}
        self.launch(force=True)

    def run(self, steps):
        rules, weights = zip(*RULES.items())
        for rule in self.random.choices(rules, weights, k=steps):
            self.counts[rule] += 1
            getattr(self, rule)()
            assert all(np.array_equal(*pair) for pair in self.kept)
        self.finish_all()
        self.env.exit()
        self.residents, self.prepared = [], []
        self.kept.clear()
        with open(self.journal, "a+") as file:
            file.seek(0)
            runs = collections.Counter(map(int, file))
        assert {name: count for name, count in runs.items() if count > self.may_run[name]} == {}
        assert self.has_run <= set(runs)

    # What the rules share.

    @property
    def open_work(self):
        return [*self.tasks, *self.maps, *self.streams]

    def excuse(self, category):
        for work in self.open_work:
            work.excuses.add(category)

    def number(self):
        return self.random.randrange(100)

    def value(self):
        size = self.random.choice([0, 0, 5, LARGE // 8])
        return np.full(size, self.number()) if size else self.number()

    def some(self, pairs, otherwise=None):
        return self.random.choice([*pairs, (otherwise, otherwise)])

    def call_arguments(self):
        """The arguments of `compute` after the value: for a worker, and for the oracle."""
        return tuple(zip(self.some(self.residents), self.some(self.prepared, 0)))

    def check(self, work, get, expected):
        """Say whether the work can go on."""
        try:
            got = get()
            if isinstance(got, Exception):
                raise got
        except ValueError as error:
            got = f"ValueError: {error}"
        except CancelledError:
            assert "canceled" in work.excuses
            return False
        except ExecutionException as error:
            if error.category in work.excuses:
                self.counts["explained errors"] += 1
                return False
            got = error.exception
        assert type(got) is type(expected) and np.array_equal(got, expected), (got, expected)
        self.counts["values"] += 1
        if isinstance(got, np.ndarray):
            self.kept.append((got, expected))
        return True

    def check_now(self, get, expected):
        self.check(Work(None, None), get, expected)

    def take(self, works):
        return works.pop(self.random.randrange(len(works)))

    def finish_all(self):
        while self.streams:
            self.close_stream()
        while self.tasks:
            self.finish_task()
        while self.maps:
            self.advance_map(10_000)

    # The rules.

    def execute(self):
        value, (ours, theirs) = self.value(), self.call_arguments()
        transfer = self.random.choice([None, None, "file", "pickle"])
        expected = outcome(mixing.compute, value, *theirs)
        self.check_now(
            lambda: self.env.execute(MIXING, "compute", (value, *ours), transfer=transfer), expected
        )

    def call_function(self):
        value, (ours, theirs) = self.value(), self.call_arguments()
        function = self.env.function(lambda *args: mixing.compute(*args))
        self.check_now(lambda: function(value, *ours), outcome(mixing.compute, value, *theirs))

    def call_nested(self):
        value, (ours, theirs) = self.value(), self.some(self.residents)
        with self.env.dispatching(nested=True):
            task = self.env.submit(MIXING, "above", (value, ours))
        self.check_now(lambda: task.wait_for().result, outcome(mixing.above, value, theirs))

    def map_tiles(self):
        image, (ours, theirs) = np.arange(48).reshape(6, 8) + self.number(), self.some(self.residents)
        task = self.env.submit_tiles(MIXING, "blur", image, 4, 1, args=(ours,))
        self.tasks.append(Work(task.future, mixing.blur(image, theirs)))

    def submit(self):
        value, (ours, theirs) = self.value(), self.call_arguments()
        if self.random.random() < 0.5:
            future = self.env.executor().submit(mixing.compute, value, *ours)
        else:
            future = self.env.submit(MIXING, "compute", (value, *ours)).future
        self.tasks.append(Work(future, outcome(mixing.compute, value, *theirs)))

    def finish_task(self):
        if self.tasks:
            work = self.take(self.tasks)
            self.check(work, work.value.result, work.expected)

    def cancel(self):
        task = self.env.submit(MIXING, "slowly", (self.random.choice([0, 0.02]), 1))
        task.cancel(force=self.random.random() < 0.5, grace=60)
        assert task.wait_for().status is TaskStatus.CANCELED or (task.result, task.outputs) == (
            1,
            {"value": 1},
        )

    def time_out(self):
        if not self.options["in_process"]:
            task = self.env.submit("time", "sleep", 600, timeout=0.02)
            assert task.wait_for(check=False).exception.category == "timeout"

    def open_map(self):
        count, retries = self.random.choice([0, 3, 40, 300]), self.random.choice([0, 1])
        items = [(next(self.names), self.value() if count < 9 else self.number()) for _ in range(count)]
        (ours, theirs), chunksize = self.call_arguments(), self.random.choice([1, 1, 1, 7, "auto"])
        self.may_run.update(dict.fromkeys([name for name, _ in items], 1 + retries))
        source = self.random.choice([list, iter])(items)
        options = {"chunksize": chunksize, "retries": retries, "return_exceptions": True}
        results = self.env.map(MIXING, "logged", source, (self.journal, *ours), **options)
        expected = [(name, outcome(mixing.compute, value, *theirs)) for name, value in items]
        self.maps.append(Work(results, collections.deque(expected)))

    def advance_map(self, most=None):
        if self.maps:
            work = self.take(self.maps)
            for _ in range(min(most or self.random.choice([1, 20, 500]), len(work.expected))):
                name, expected = work.expected.popleft()
                if self.check(work, lambda: next(work.value), expected):
                    self.has_run.add(name)
                elif "environment" in work.excuses:
                    return work.value.close()
            if work.expected:
                self.maps.append(work)
            elif "environment" not in work.excuses:
                assert list(work.value) == []
        return None

    def give_up_map(self):
        if self.maps and self.random.random() < 0.5:
            self.take(self.maps).value.close()
        elif self.maps:
            self.take(self.maps)

    def open_stream(self):
        if len(self.streams) + 1 < self.options["max_workers"]:  # one worker stays free
            ours, theirs = self.some(self.residents)
            work = Work(self.env.stream(MIXING, "running_sum", (ours,)), mixing.running_sum(theirs))
            work.offset = mixing.offset.get()
            assert next(work.value) == next(work.expected)
            self.streams.append(work)

    def step_stream(self):
        if self.streams:
            work, value = self.take(self.streams), self.number()
            token = mixing.offset.set(work.offset)
            expected = outcome(work.expected.send, value)
            mixing.offset.reset(token)
            if self.check(work, lambda: work.value.send(value), expected) and not isinstance(expected, str):
                self.streams.append(work)

    def close_stream(self):
        if self.streams:
            work = self.take(self.streams)
            self.check(work, work.value.close, None)

    def make_resident(self):
        factor, (ours, theirs) = self.random.randrange(1, 4), self.some(self.residents[:2])
        if theirs is None or theirs.factor < 100:
            self.residents.append(
                (self.env.resident(MIXING, "Scale", (factor, ours)), mixing.Scale(factor, theirs))
            )

    def prepare(self):
        array = np.ones(self.random.choice([3, LARGE // 8]), np.int64)
        self.prepared.append((self.env.prepare(array), array))

    def free(self):
        if handles := self.random.choice([self.residents, self.prepared]):
            handle, _ = self.take(handles)
            if self.random.random() < 0.5:
                self.env.cleanup(handle)

    def set_context(self):
        mixing.offset.set(self.number())

    def collect(self):
        gc.collect()

    def kill(self):
        if not self.options["in_process"] and self.options["max_tasks_per_worker"] is None:
            pid = self.env.execute("os", "getpid")
            self.excuse("worker_died")
            with contextlib.suppress(psutil.NoSuchProcess):
                psutil.Process(pid).kill()
            wait_until(lambda: not is_alive(pid) and not psutil.pid_exists(pid))

    def exit(self):
        self.excuse("environment")
        self.env.exit()
        self.prepared = []

    def launch(self, force=False):
        choose = self.random.choice
        options = {
            "max_workers": choose([1, 2, 2, 3]),
            "in_process": choose([False] * 5 + [True]),
            "max_pending": choose([None, None, None, 0, 2]),
            "max_tasks_per_worker": choose([None] * 6 + [150]),
            "context_vars": [mixing.offset],
        }
        if self.random.random() < 0.7:
            self.finish_all()
        try:
            self.env.launch(**options)
        except RuntimeError as error:  # what has been given up may still be stopping
            assert "unfinished tasks" in str(error) and not force
            self.counts["refused restarts"] += 1
        else:
            self.options = options
            while len(self.streams) >= options["max_workers"]:  # they have ended with an earlier pool
                self.close_stream()


RULES = {
    **dict.fromkeys(["execute", "submit", "finish_task", "advance_map", "step_stream"], 10),
    **dict.fromkeys(["open_map", "call_nested", "call_function", "open_stream", "make_resident", "free"], 5),
    **dict.fromkeys(["cancel", "map_tiles", "prepare", "set_context", "close_stream", "give_up_map"], 3),
    **dict.fromkeys(["kill", "time_out", "launch", "exit", "collect"], 1),
}
