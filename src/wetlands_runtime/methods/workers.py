"""The methods of `Environment` that start and stop its workers."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Callable, Literal, TypeVar, cast

from ..launcher import Launcher
from ..pool.options import LaunchOptions, WorkerChooser
from ..provision.commands import Commands
from ..tasks.task import Task
from .launch_arguments import launch_options

E = TypeVar("E", bound="WorkerMethods")
F = TypeVar("F", bound=Callable[..., Any])


def _launch(env: WorkerMethods, options: LaunchOptions | None) -> None:
    env._launcher.launch(options)


def _submit_launch(env: WorkerMethods, options: LaunchOptions | None) -> Task[Any]:
    from ..features.launching import submit_launch

    return submit_launch(env._launcher, options, env)


def _without_arguments(launch: Callable[[WorkerMethods, None], Any]) -> Callable[[F], F]:
    """`launch()` is content with any workers, and `launch(max_workers=1)` is not, though 1 is the default."""

    def decorate(method: F) -> F:
        @functools.wraps(method)
        def wrapper(self: WorkerMethods, *args: Any, **kwargs: Any) -> Any:
            return method(self, *args, **kwargs) if args or kwargs else launch(self, None)

        return cast(F, wrapper)

    return decorate


class WorkerMethods:
    """The base of `Environment` that starts and stops workers."""

    _launcher: Launcher
    _root: Path | None

    @_without_arguments(_launch)
    def launch(
        self,
        additional_activate_commands: Commands | None = None,
        *,
        max_workers: int = 1,
        worker_env: Callable[[int], Mapping[str, str]] | None = None,
        worker_timeout: float | None = None,
        max_pending: int | None = None,
        when_full: Literal["wait", "refuse"] = "wait",
        choose_worker: WorkerChooser | None = None,
        context_vars: Sequence[ContextVar[Any]] = (),
        in_process: bool = False,
        cluster: Any = None,
        retries: int = 0,
        threads: int | None = None,
        max_tasks_per_worker: int | None = None,
        reload: bool = False,
        post_mortem: bool = False,
        persistent: bool | float = False,
    ) -> None:
        """Start the workers, and return when they are ready.

        Calling `launch` again with the same options, or with none, keeps the running workers. Different
        options restart the workers, which is refused while there are unfinished tasks.

        Args:
            additional_activate_commands: Shell commands to run first. Workers get the variables they set.
            max_workers: How many worker processes to keep.
            worker_env: A function from a worker's index to a dict of extra environment variables.
            worker_timeout: Kill a worker whose task sends no update, `set_output` or log record for this many
                seconds. Printing does not count. The clock stops while the worker is idle, while a stream
                is paused, and while your program is suspended.
            max_pending: How many tasks may wait for a worker. By default there is no limit.
            when_full: What `submit` does beyond `max_pending`: "wait", or "refuse" with `QueueFullError`.
                Maps always wait.
            choose_worker: A function that picks an idle worker for a call: see `WorkerChooser`.
            context_vars: Context variables whose values go with each call.
            in_process: Run the main environment's tasks on threads of your own program, for a debugger.
            cluster: A `distributed.Client`. Tasks then run on its nodes, with `max_workers` on each.
            retries: How often a call runs again if its worker dies, unless the call has its own `retries`.
            threads: How many threads BLAS, OpenMP, numexpr and numba may use in each worker. This sets their
                environment variables, which `worker_env` can override.
            max_tasks_per_worker: Replace a worker after so many tasks, for code that leaks memory. An item
                or a chunk of a map, a tile and a stream each count as one task.
            reload: Replace a worker before its next call if a file of yours that it imported was edited.
            post_mortem: When a function raises, open the debugger pdb at that line before the call fails.
            persistent: Take over the workers that an earlier program left, and leave the workers running for
                the next program. A number is how many seconds they wait for it, and True means 1800.

        Raises:
            ExecutionException: A worker could not start. The message has its standard error.
        """
        _launch(self, launch_options(self._root, **locals()))

    @_without_arguments(_submit_launch)
    def submit_launch(
        self: E,
        additional_activate_commands: Commands | None = None,
        *,
        max_workers: int = 1,
        worker_env: Callable[[int], Mapping[str, str]] | None = None,
        worker_timeout: float | None = None,
        max_pending: int | None = None,
        when_full: Literal["wait", "refuse"] = "wait",
        choose_worker: WorkerChooser | None = None,
        context_vars: Sequence[ContextVar[Any]] = (),
        in_process: bool = False,
        cluster: Any = None,
        retries: int = 0,
        threads: int | None = None,
        max_tasks_per_worker: int | None = None,
        reload: bool = False,
        post_mortem: bool = False,
        persistent: bool | float = False,
    ) -> Task[E]:
        """Launch in the background, so that a window does not freeze. It takes the arguments of `launch`.

        Bad arguments raise at once. Calls that are made before the task has finished wait for it.

        Returns:
            A task whose result is this environment. Canceling the task stops the workers that it started.
        """
        return _submit_launch(self, launch_options(self._root, **locals()))

    def launched(self) -> bool:
        """Whether the workers are running."""
        return self._launcher.pool is not None

    @property
    def worker_count(self) -> int:
        """How many workers are being kept: none before a launch, or after `exit`."""
        pool = self._launcher.pool
        return 0 if pool is None else len(pool.slots)

    def exit(self) -> None:
        """Stop the workers, fail unfinished tasks, and free prepared values. Results stay valid.

        This stops persistent workers too. The end of a `with` block or of the program leaves them waiting.
        """
        self._launcher.exit()

    def detach(self) -> None:
        """Let go of the persistent workers now, so that another program can take them over.

        Raises:
            RuntimeError: There are unfinished tasks, or the workers were not launched as persistent.
        """
        from ..features.persistence.option import detach

        detach(self._launcher)
