"""What `launch` was asked for."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Callable, NamedTuple, Protocol

# Each library reads its own as it loads, so they are set before the worker starts.
_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


class WorkerInfo(NamedTuple):
    """An idle worker.

    Attributes:
        number: Its index, as given to `worker_env`.
        pid: Its process id.
        modules: The files and dotted names that it has been called with, and so has loaded.
    """

    number: int
    pid: int
    modules: frozenset[str]


class WorkerChooser(Protocol):
    """The form of `choose_worker`: a function `(module, function, idle)` that picks a call's worker."""

    def __call__(self, module: str, function: str, idle: Sequence[WorkerInfo]) -> WorkerInfo:
        """Return one of the idle workers, of which the most recently used comes first."""


@dataclass(frozen=True)
class LaunchOptions:
    """The arguments of `Environment.launch`, checked."""

    activate_commands: Any = None
    max_workers: int = 1
    worker_env: Callable[[int], Mapping[str, str]] | None = None
    worker_timeout: float | None = None
    max_pending: int | None = None
    when_full: str = "wait"
    choose_worker: WorkerChooser | None = None
    in_process: bool = False
    cluster: Any = None
    retries: int = 0
    threads: int | None = None
    max_tasks_per_worker: int | None = None
    follows_edits: bool = False
    pool_class: str = f"{__package__}.local:LocalPool"
    features: tuple[Any, ...] = ()  # each has its `attach` called with the options of every call

    def __post_init__(self) -> None:
        timeout, pending = self.worker_timeout, self.max_pending
        rules = {
            "max_workers": (is_count(self.max_workers, 1), "a whole number, at least 1"),
            "worker_env": (self.worker_env is None or callable(self.worker_env), "a function of the index"),
            "worker_timeout": (
                timeout is None or is_duration(timeout),
                "a positive number of seconds, or None",
            ),
            "threads": (
                self.threads is None or is_count(self.threads, 1),
                "a whole number, at least 1, or None",
            ),
            "max_tasks_per_worker": (
                self.max_tasks_per_worker is None or is_count(self.max_tasks_per_worker, 1),
                "a whole number, at least 1, or None",
            ),
            "max_pending": (pending is None or is_count(pending, 0), "a whole number, or None"),
            "retries": (is_count(self.retries, 0), "a whole number, 0 or more"),
            "when_full": (self.when_full in ("wait", "refuse"), '"wait" or "refuse"'),
            "choose_worker": (self.choose_worker is None or callable(self.choose_worker), "a function"),
        }
        for name, (fine, wanted) in rules.items():
            if not fine:
                raise ValueError(f"launch: {name} is {getattr(self, name)!r}. It must be {wanted}.")
        if self.in_process and (
            self.worker_env or self.worker_timeout or self.activate_commands or self.cluster or self.threads
        ):
            raise ValueError(
                "launch: in_process runs tasks on threads, which cannot have their own variables or be "
                "killed. Leave out worker_env, worker_timeout, threads, cluster and "
                "additional_activate_commands."
            )

    def variables_for(self, index: int) -> dict[str, str]:
        variables = self.worker_env(index) if self.worker_env else {}
        if not isinstance(variables, Mapping) or not all(
            isinstance(part, str) for pair in variables.items() for part in pair
        ):
            raise TypeError(
                f"launch: worker_env({index}) gave {variables!r}. It must give a dict of strings."
            )
        limits = dict.fromkeys(_THREAD_VARIABLES, str(self.threads)) if self.threads else {}
        return {**limits, **variables}


def is_duration(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value) > 0


def is_count(value: Any, least: int) -> bool:
    return hasattr(value, "__index__") and not isinstance(value, bool) and bool(value >= least)
