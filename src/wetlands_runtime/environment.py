"""An environment, as its user calls it. Every kind of call here makes a job and hands it to one pool."""

from __future__ import annotations

import functools
import os
import subprocess
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable, Literal, TypeVar, cast

from wetlands_transfer import TransferHandle, registry
from wetlands_transfer.engine import PreparedValue, current_table

from .calls.options import CallOptions, Transfer
from .calls.target import NO_FUNCTION, ModulePath, target_of
from .launcher import Launcher
from .methods.functions import FunctionMethods
from .methods.launch_arguments import launch_options
from .methods.maps import MapMethods
from .methods.tiles import TileMethods
from .pool.options import LaunchOptions, WorkerChooser, is_count
from .provision.commands import Commands
from .provision.installation import Dependencies, Installation
from .tasks.task import Task

if TYPE_CHECKING:  # features are imported on first use
    from .features.residents.resident import Resident
    from .features.streams.stream import Stream

F = TypeVar("F", bound=Callable[..., Any])


def _any_workers_without_arguments(launch: F) -> F:
    """`launch()` is content with any workers, and `launch(max_workers=1)` is not, though 1 is the default."""

    @functools.wraps(launch)
    def wrapper(self: Environment, *args: Any, **kwargs: Any) -> Any:
        return launch(self, *args, **kwargs) if args or kwargs else getattr(self, f"_{launch.__name__}")(None)

    return cast(F, wrapper)


class Environment(FunctionMethods, MapMethods, TileMethods):
    """A Python environment and its workers. Get one from an `EnvironmentManager`.

    Any thread may call it. A call launches the workers if they are not running, and a `with` block stops
    them at its end. So does dropping it and its manager, once its tasks have finished.

    Every call takes these:

    - `module_path`: the path of a .py file, or a dotted name that the environment can import. Or a
      resident, and then `function` is one of its methods.
    - `args`: a tuple or list of positional arguments. Anything else is the single argument.
    - `transfer`: a strategy's name for all values and the result, or a dict of names by position or keyword.
    - `result_transfer`: a strategy's name for the result, outputs and stream items.
    - `retries` (not for streams and scripts): how often to run the call again if its worker or node is lost.
    """

    def __init__(
        self, installation: Installation, default_transfer: str | None = None, *, root: Path | None = None
    ) -> None:
        if default_transfer is not None:
            current_table(registry).entry(default_transfer)
        self.installation = self.site = installation  # programs may know it by either name
        self._root = root  # its manager's, or None for the default
        self._launcher: Launcher = Launcher(installation, default_transfer)

    @property
    def default_transfer(self) -> str | None:
        """The strategy for values that neither the call nor a type rule decides."""
        return self._launcher.default_transfer

    @default_transfer.setter
    def default_transfer(self, name: str | None) -> None:
        self._launcher.default_transfer = name

    @property
    def name(self) -> str:
        """The name that it was created or loaded under."""
        return self.installation.name

    @property
    def path(self) -> Path:
        """Its prefix on disk."""
        return self.installation.path

    def __repr__(self) -> str:
        return f"<Environment {self.name!r} at {self.path}>"

    # Workers.

    @_any_workers_without_arguments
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

        If they are running, a call with the same arguments or with none does nothing. Other arguments
        restart them, which is refused while there are unfinished tasks.

        Args:
            additional_activate_commands: Shell commands whose effect on the variables the workers get.
            max_workers: How many worker processes to keep.
            worker_env: Gives extra environment variables for each worker, from its index.
            worker_timeout: Kill a worker that says nothing for this many seconds during a task.
            max_pending: How many tasks may wait for a worker.
            when_full: Whether one more makes `submit` wait, or raise `QueueFullError`.
            choose_worker: Picks among idle workers. By default, one that has the module loaded.
            context_vars: Context variables whose values go with each call.
            in_process: Run the main environment's tasks on threads, for a debugger.
            cluster: A `distributed.Client`. Tasks then run on its nodes, with `max_workers` on each.
            retries: The default for calls that do not give `retries`.
            threads: How many threads BLAS, OpenMP and numba may use in each worker.
            max_tasks_per_worker: Replace a worker after so many tasks, for code that leaks.
            reload: Replace a worker before its next call if a file of yours that it imported was edited.
            post_mortem: When a function raises, open pdb where it raised before the call fails.
            persistent: Adopt the workers that an earlier program left, and leave these for the next. It is
                the seconds that they wait for that program, and True means 1800.

        Raises:
            ExecutionException: A worker could not start. The message has its standard error.
        """
        self._launch(launch_options(self._root, **locals()))

    def _launch(self, options: LaunchOptions | None) -> None:
        self._launcher.launch(options)

    @_any_workers_without_arguments
    def submit_launch(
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
    ) -> Task[Environment]:
        """Do a `launch` with the same arguments in the background, so that a window does not freeze.

        Bad arguments raise at once. Calls that are made before the task has finished wait for it.

        Returns:
            A task whose result is this environment. Canceling it leaves none of the workers that it started.
        """
        return self._submit_launch(launch_options(self._root, **locals()))

    def _submit_launch(self, options: LaunchOptions | None) -> Task[Environment]:
        from .features.launching import submit_launch

        return submit_launch(self._launcher, options, self)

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

        It stops persistent workers too, which the end of a `with` block or of the program leaves waiting.
        """
        self._launcher.exit()

    def detach(self) -> None:
        """Leave the persistent workers now, so that another program can adopt them.

        Raises:
            RuntimeError: There are unfinished tasks, or the workers were not launched as persistent.
        """
        from .features.persistence.option import detach

        detach(self._launcher)

    def __enter__(self) -> Environment:
        return self

    def __exit__(self, *_: object) -> None:
        self._launcher.exit(may_stay=True)

    # Calls.

    def execute(
        self,
        module_path: ModulePath | Resident,
        function: str = NO_FUNCTION,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        *,
        progress: bool = False,
        retries: int | None = None,
        timeout: float | None = None,
    ) -> Any:
        """Call a function and return its result. Ctrl-C stops the function, by force if need be.

        With `progress`, a bar shows what the function reports through `task.update`. With `timeout`, its
        worker is killed once it has run for so many seconds. Time in the queue does not count.

        Raises:
            ExecutionException: The function raised or timed out, or its worker died.
            TransferError: An argument or the result cannot cross exactly.
        """
        target = target_of(module_path, function, timeout)
        options = CallOptions(self._launcher, target, transfer, result_transfer, retries)
        control = options.job(args, kwargs, copy=False)
        if not progress:
            return control.run()
        from .features import progress as bars

        with bars.new_bar(control.job.state.name) as bar:
            task = control.task().listen(functools.partial(bars.draw, bar))
            try:
                return control.run()
            finally:
                if task.status.is_finished():
                    task.wait_for(check=False)  # for the bar's last update

    def submit(
        self,
        module_path: ModulePath | Resident,
        function: str = NO_FUNCTION,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        start: bool = True,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
        timeout: float | None = None,
    ) -> Task[Any]:
        """Capture the arguments, and return the call as a task. With `start=False` it awaits `start()`."""
        target = target_of(module_path, function, timeout)
        options = CallOptions(self._launcher, target, transfer, result_transfer, retries)
        return options.job(args, kwargs).submit(start=start)

    def run_script(self, script_path: ModulePath, args: Any = (), run_name: str = "__main__") -> None:
        """Run a file with `args` as `sys.argv[1:]`, and wait for it."""
        from .features.scripts.job import script_job

        script_job(self._launcher, script_path, args, run_name).run()

    def submit_script(
        self, script_path: ModulePath, args: Any = (), run_name: str = "__main__", *, start: bool = True
    ) -> Task[None]:
        """`run_script`, as a task."""
        from .features.scripts.job import script_job

        return script_job(self._launcher, script_path, args, run_name).submit(start=start)

    def import_module(
        self,
        module_path: ModulePath | Resident,
        *,
        transfer: Transfer = None,
        result_transfer: str | None = None,
    ) -> Any:
        """Return a stand-in for a module or a resident: calling one of its functions is an `execute`."""
        target = target_of(module_path, "")  # which settles a relative path now
        module = target.module if target.attach is None else module_path

        def call(function: str, /, *args: Any, **kwargs: Any) -> Any:
            return self.execute(module, function, args, kwargs, transfer, result_transfer)

        return _RemoteModule(f"{module} in environment {self.name!r}", call)

    def stream(
        self,
        module_path: ModulePath | Resident,
        function: str = NO_FUNCTION,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        prefetch: int = 0,
        transfer: Transfer = None,
        result_transfer: str | None = None,
    ) -> Stream[Any]:
        """Run a generator or async generator. It advances on demand, or up to `prefetch` items ahead."""
        if not is_count(prefetch, 0):
            raise ValueError(f"stream: prefetch is {prefetch!r}. It must be a whole number, 0 or more.")
        from .features.streams.stream import Stream

        target = target_of(module_path, function)._replace(timeout=None)
        return Stream(CallOptions(self._launcher, target, transfer, result_transfer), args, kwargs, prefetch)

    def executor(self, *, transfer: Transfer = None, result_transfer: str | None = None) -> Executor:
        """Return a standard executor that runs callables here, and raises their errors as their own types."""
        from .features.executor.executor import EnvironmentExecutor

        return EnvironmentExecutor(self.name, self._launcher, transfer, result_transfer)

    def dispatching(
        self, *, nested: bool = False, transfer: Transfer = None, result_transfer: str | None = None
    ) -> AbstractContextManager[None]:
        """Inside this `with` block, on this thread or asyncio task, calls to a `@routine` run here.

        With `nested`, a routine that a worker calls goes to an idle worker, or else runs in place.
        """
        from .features.routines.dispatch import Destination

        return Destination(self._launcher, transfer, result_transfer, bool(nested)).block()

    def prepare(self, value: Any, transfer: str | None = None) -> TransferHandle:
        """Stage a value once. Any number of calls can take the handle, and each gets a private view.

        It is freed by `cleanup` or `exit`, or when the handle has been dropped.
        """
        return self._launcher.prepare(value, transfer)

    def resident(
        self,
        module_path: ModulePath,
        function: str = NO_FUNCTION,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        transfer: Transfer = None,
    ) -> Resident:
        """Stand for what a function returns, which each worker makes when it first needs it, and keeps.

        The arguments are captured now. A worker that is replaced, even after `exit`, makes it again.
        """
        from .features.residents.recipes import new_resident

        return new_resident(self._launcher, target_of(module_path, function), args, kwargs, transfer)

    def cleanup(self, handle: TransferHandle | Resident) -> None:
        """Free a prepared value or a resident, as soon as the calls that were given it have finished."""
        from .features.residents.resident import Resident

        if not isinstance(handle, (PreparedValue, Resident)):
            raise TypeError(
                f"cleanup needs a handle from env.prepare or env.resident, not this {type(handle).__name__}. "
                "Give a handle from strategy.prepare to that strategy's cleanup_transfer."
            )
        handle.close()

    # The environment on disk.

    def install(
        self, dependencies: Dependencies, additional_install_commands: Commands | None = None
    ) -> None:
        """Add packages, then stop the workers so that the next call sees them."""
        with self._launcher.stopping_after("install"):
            self.installation.install(dependencies, additional_install_commands)

    def delete(self) -> None:
        """Stop the workers, and remove an environment that `create` built."""
        self._launcher.delete()

    def export(self, path: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Return a recipe for `create` with every version pinned, and save it at `path` if given."""
        return self.installation.export(path)

    def execute_commands(
        self, commands: Commands, additional_activate_commands: Commands | None = None, **popen_kwargs: Any
    ) -> subprocess.Popen[Any]:
        """Start shell commands in the activated environment. The process is yours to wait for or end."""
        return self.installation.popen(commands, additional_activate_commands, **popen_kwargs)


class _RemoteModule:
    """A stand-in for a module in an environment."""

    def __init__(self, description: str, call: Callable[..., Any]) -> None:
        self.__description = description
        self.__call = call

    def __getattr__(self, function: str) -> Callable[..., Any]:
        # Notebooks and copy probe for such names, and must not start calls.
        if function.startswith(("__", "_repr_", "_ipython_", "_RemoteModule")):
            raise AttributeError(function)
        return functools.partial(self.__call, function)

    def __repr__(self) -> str:
        return f"<module {self.__description}>"
