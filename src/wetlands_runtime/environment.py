"""An environment, as its user calls it. Every kind of call here makes a job and hands it to one pool."""

from __future__ import annotations

import functools
import os
import subprocess
from collections.abc import Mapping
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, Callable

from wetlands_transfer import TransferHandle, registry
from wetlands_transfer.engine import PreparedValue, current_table

from .calls.options import CallOptions, Transfer
from .calls.target import NO_FUNCTION, ModulePath, target_of
from .launcher import Launcher
from .methods.functions import FunctionMethods
from .methods.large_images import TileMethods
from .methods.many_items import MapMethods
from .methods.workers import WorkerMethods
from .pool.options import is_count
from .provision.commands import Commands
from .provision.installation import Dependencies, Installation
from .tasks.task import Task

if TYPE_CHECKING:  # features are imported on first use
    from .features.residents.resident import Resident
    from .features.streams.stream import Stream


class Environment(WorkerMethods, FunctionMethods, MapMethods, TileMethods):
    """A Python environment and its workers. Get one from an `EnvironmentManager`.

    Any thread may use it. A call launches the workers if they are not running. The end of a `with` block
    stops them. They also stop when you have dropped the environment and its manager, and no task is left.

    Many methods share these arguments:

    - `module_path`: The path of a .py file, a dotted name that the environment can import, or a resident.
    - `function`: The name of a function in that module, or of a method of that resident.
    - `args`: A tuple or list of positional arguments. Any other value is the single argument.
    - `kwargs`: A dict of keyword arguments.
    - `transfer`: The name of a strategy for all arguments and the result. It can also be a dict from an
      argument's position or keyword to a strategy's name.
    - `result_transfer`: The name of a strategy for the result, the outputs and a stream's items.
    - `retries`: How often to run the call again if its worker or node is lost. `launch` sets the default.
    - `start`: If false, the task waits for `task.start()`, so that a listener misses no event.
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
        """The strategy for a value if neither the call nor a type rule names one."""
        return self._launcher.default_transfer

    @default_transfer.setter
    def default_transfer(self, name: str | None) -> None:
        self._launcher.default_transfer = name

    @property
    def name(self) -> str:
        """The name under which the environment was created or loaded."""
        return self.installation.name

    @property
    def path(self) -> Path:
        """The environment's folder, which holds its Python and its packages."""
        return self.installation.path

    def __repr__(self) -> str:
        return f"<Environment {self.name!r} at {self.path}>"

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

        Args:
            progress: Whether to draw a bar of what the function reports through `task.update`.
            timeout: The seconds that the function may run before its worker is killed. Time spent waiting
                for a worker does not count.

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
        """Start a call, and return its task without waiting. It takes the arguments of `execute`.

        The call's values have been captured when this method returns, so you may change them afterwards.
        """
        target = target_of(module_path, function, timeout)
        options = CallOptions(self._launcher, target, transfer, result_transfer, retries)
        return options.job(args, kwargs).submit(start=start)

    def run_script(self, script_path: ModulePath, args: Any = (), run_name: str = "__main__") -> None:
        """Run a file in a worker as a script, and wait for its end.

        Args:
            script_path: The path of the .py file.
            args: The script's command-line arguments, which it finds in `sys.argv[1:]`.
            run_name: The script's `__name__`.
        """
        from .features.scripts.job import script_job

        script_job(self._launcher, script_path, args, run_name).run()

    def submit_script(
        self, script_path: ModulePath, args: Any = (), run_name: str = "__main__", *, start: bool = True
    ) -> Task[None]:
        """Start a script, and return its task without waiting. It takes the arguments of `run_script`."""
        from .features.scripts.job import script_job

        return script_job(self._launcher, script_path, args, run_name).submit(start=start)

    def import_module(
        self,
        module_path: ModulePath | Resident,
        *,
        transfer: Transfer = None,
        result_transfer: str | None = None,
    ) -> Any:
        """Return an object that looks like the module or resident, but runs its functions in a worker."""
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
        """Run a generator or an async generator in a worker, and return a stream of its items.

        Args:
            prefetch: How many items the generator may run ahead of you. With 0, it advances only when you
                ask for an item. Any other number rules out `send` and `throw`.
        """
        if not is_count(prefetch, 0):
            raise ValueError(f"stream: prefetch is {prefetch!r}. It must be a whole number, 0 or more.")
        from .features.streams.stream import Stream

        target = target_of(module_path, function)._replace(timeout=None)
        return Stream(CallOptions(self._launcher, target, transfer, result_transfer), args, kwargs, prefetch)

    def executor(self, *, transfer: Transfer = None, result_transfer: str | None = None) -> Executor:
        """Return a `concurrent.futures.Executor` that runs callables in this environment's workers."""
        from .features.executor.executor import EnvironmentExecutor

        return EnvironmentExecutor(self.name, self._launcher, transfer, result_transfer)

    def dispatching(
        self, *, nested: bool = False, transfer: Transfer = None, result_transfer: str | None = None
    ) -> AbstractContextManager[None]:
        """Return a context manager inside which calls to a `@routine` run in this environment.

        It affects only the current thread or asyncio task.

        Args:
            nested: Whether a routine that a worker calls may go to another worker. If no worker is idle,
                the routine runs in the worker that called it.
        """
        from .features.routines.dispatch import Destination

        return Destination(self._launcher, transfer, result_transfer, bool(nested)).block()

    def prepare(self, value: Any, transfer: str | None = None) -> TransferHandle:
        """Copy `value` once, and return a handle that any number of calls can take in its place.

        Each call gets a private view of the value. `cleanup`, `exit`, or dropping the handle frees it.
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
        """Return a handle for an object that each worker makes once and keeps, such as a model.

        A worker makes the object by calling the function, when a call first needs it. The arguments are
        captured now. A new worker makes the object again, even after `exit`.
        """
        from .features.residents.recipes import new_resident

        return new_resident(self._launcher, target_of(module_path, function), args, kwargs, transfer)

    def cleanup(self, handle: TransferHandle | Resident) -> None:
        """Free `handle`, a prepared value or a resident, once the calls that use it have finished."""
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
        """Add packages, and then stop the workers, so that the next call sees the new packages.

        Args:
            dependencies: A recipe or the path of a dependency file, as for `EnvironmentManager.create`.
            additional_install_commands: Shell commands to run in the environment afterwards.
        """
        with self._launcher.stopping_after("install"):
            self.installation.install(dependencies, additional_install_commands)

    def delete(self) -> None:
        """Stop the workers, and remove an environment that `create` built."""
        self._launcher.delete()

    def export(self, path: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Return a recipe for `create` in which every version is pinned.

        Args:
            path: A .json file in which to save the recipe too.
        """
        return self.installation.export(path)

    def execute_commands(
        self, commands: Commands, additional_activate_commands: Commands | None = None, **popen_kwargs: Any
    ) -> subprocess.Popen[Any]:
        """Start shell commands in the activated environment, and return the process. You must wait for it.

        Args:
            commands: A list of commands, or a dict of lists under "all", "linux", "mac" and "windows".
            additional_activate_commands: Commands to run first, in the same form.
            **popen_kwargs: Arguments for `subprocess.Popen`, such as `stdout`.
        """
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
