"""An environment, as its user calls it. Every kind of call here makes a job and hands it to one pool."""

from __future__ import annotations

import functools
import operator
import os
import subprocess
import threading
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Callable, Literal

from wetlands_transfer import TransferHandle, registry
from wetlands_transfer.engine import Packer, PreparedValue, current_table, forks

from .calls import progress as bars
from .calls import routines
from .calls.dispatch import Destination
from .calls.executor import EnvironmentExecutor
from .calls.map import MapIterator
from .calls.options import CallOptions, ModulePath, Transfer, captured, locate
from .calls.stream import Stream, StreamJob
from .pool.job import Job
from .pool.options import Options, WorkerChooser, is_count
from .pool.pool import Pool
from .provision.commands import Commands
from .provision.installation import Dependencies, Installation
from .tasks.task import Task


class Environment:
    """A Python environment and its workers. Get one from an `EnvironmentManager`.

    Any thread may call it. A call launches the workers if they are not running, and a `with` block stops
    them at its end.

    Every call takes these:

    - `module_path`: the path of a .py file, or a dotted name that the environment can import.
    - `args`: a tuple or list of positional arguments. Anything else is the single argument.
    - `transfer`: a strategy's name for all values and the result, or a dict of names by position or keyword.
    - `result_transfer`: a strategy's name for the result, outputs and stream items.
    - `retries` (not for streams and scripts): how often to run the call again if its worker or node is lost.

    Attributes:
        default_transfer: The strategy for values that neither the call nor a type rule decides.
    """

    def __init__(self, installation: Installation, default_transfer: str | None = None) -> None:
        if default_transfer is not None:
            current_table(registry).entry(default_transfer)
        self.installation = self.site = installation  # programs may know it by either name
        self.default_transfer = default_transfer
        self._lock = threading.RLock()  # launching and exiting take turns
        self._pid = forks.pid
        self._options = Options()
        self._pool: Pool | None = None
        self._prepared: set[PreparedValue] = set()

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

        Raises:
            ExecutionException: A worker could not start. The message has its standard error.
        """
        options = Options(
            activate_commands=additional_activate_commands or None,
            max_workers=max_workers,
            worker_env=worker_env,
            worker_timeout=worker_timeout,
            max_pending=max_pending,
            when_full=when_full,
            choose_worker=choose_worker,
            context_vars=tuple(context_vars),
            in_process=in_process,
            cluster=cluster,
            retries=retries,
        )
        if in_process and not self.installation.is_host:
            raise ValueError(
                f"launch: environment {self.name!r} has an interpreter of its own, so it cannot run "
                "in_process. Use manager.main_environment."
            )
        with self._own_lock():
            if self._pool is not None:
                if options in (self._options, Options()):
                    return
                self._refuse_if_busy("launch")
                self._stop_workers()
            self._pool = self._new_pool(options)
            self._options = options

    def launched(self) -> bool:
        """Whether the workers are running."""
        return self._pool is not None and self._pid == forks.pid

    def exit(self) -> None:
        """Stop the workers, fail unfinished tasks, and free prepared values. Results stay valid."""
        with self._own_lock():
            try:
                self._stop_workers()
            finally:
                while self._prepared:
                    self._prepared.pop().close()

    def __enter__(self) -> Environment:
        return self

    def __exit__(self, *_: object) -> None:
        self.exit()

    # Calls.

    def execute(
        self,
        module_path: ModulePath,
        function: str,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        *,
        progress: bool = False,
        retries: int | None = None,
    ) -> Any:
        """Call a function and return its result. Ctrl-C stops the function, by force if need be.

        With `progress`, a bar shows what the function reports through `task.update`.

        Raises:
            ExecutionException: The function raised, or its worker died.
            TransferError: An argument or the result cannot cross exactly.
        """
        request = self._request("call", locate(module_path), function, transfer, result_transfer, retries)
        job: Job = captured(request.job(args, kwargs, copy=False))
        if not progress:
            return job.task._value()
        with bars.new_bar(job.target) as bar:
            return job.task.listen(functools.partial(bars.draw, bar))._value()

    def submit(
        self,
        module_path: ModulePath,
        function: str,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        start: bool = True,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
    ) -> Task[Any]:
        """Capture the arguments, and return the call as a task. With `start=False` it awaits `start()`."""
        request = self._request("call", locate(module_path), function, transfer, result_transfer, retries)
        return self._submit(request.job(args, kwargs), start)

    def run_script(self, script_path: ModulePath, args: Any = (), run_name: str = "__main__") -> None:
        """Run a file with `args` as `sys.argv[1:]`, and wait for it."""
        self.submit_script(script_path, args, run_name, start=False)._value()

    def submit_script(
        self, script_path: ModulePath, args: Any = (), run_name: str = "__main__", *, start: bool = True
    ) -> Task[None]:
        """`run_script`, as a task."""
        request = self._request("script", locate(Path(script_path)), run_name, None, None)
        words = [str(word) for word in (args if isinstance(args, (tuple, list)) else [args])]
        return self._submit(request.job(words), start)

    def import_module(
        self, module_path: ModulePath, *, transfer: Transfer = None, result_transfer: str | None = None
    ) -> Any:
        """Return a stand-in for a module: calling one of its functions is an `execute`."""
        module = locate(module_path)

        def call(function: str, /, *args: Any, **kwargs: Any) -> Any:
            return self.execute(module, function, args, kwargs, transfer, result_transfer)

        return _RemoteModule(f"{module} in environment {self.name!r}", call)

    def map(
        self,
        module_path: ModulePath,
        function: str,
        iterable: Iterable[Any],
        *,
        timeout: float | None = None,
        ordered: bool = True,
        chunksize: int | Literal["auto"] = 1,
        progress: bool = False,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
    ) -> MapIterator:
        """Call a function on each item, across the workers, and return an iterator of the results.

        Work starts now. Items are taken on another thread, a bounded way ahead, so they may be endless.

        Args:
            timeout: How long to wait for each result before raising `TimeoutError`.
            ordered: If false, results come as they are ready.
            chunksize: How many items to send together, or "auto" to go by how long they take.
            progress: Draw a bar that counts results.
        """
        if chunksize != "auto" and not is_count(chunksize, 1):
            raise ValueError(
                f'map: chunksize is {chunksize!r}. It must be a positive whole number, or "auto".'
            )
        total, items = operator.length_hint(iterable) or None, iter(iterable)
        mode = "call" if chunksize == 1 else "batch"
        request = self._request(mode, locate(module_path), function, transfer, result_transfer, retries)
        request.check()
        bar = bars.new_bar(function, total) if progress else None
        size = chunksize if chunksize == "auto" else int(chunksize)
        return MapIterator(request, items, size, ordered, timeout, bar)

    def map_tasks(
        self,
        module_path: ModulePath,
        function: str,
        iterable: Iterable[Any],
        *,
        transfer: Transfer = None,
        result_transfer: str | None = None,
        retries: int | None = None,
    ) -> list[Task[Any]]:
        """Start a task for each item. Leave an item unchanged until its task runs, which captures it."""
        request = self._request("call", locate(module_path), function, transfer, result_transfer, retries)
        request.check()
        tasks: list[Task[Any]] = []
        try:
            for item in iterable:
                job: Job = request.job((item,), copy=request.pool.peer.remote)  # which is sent later
                job.may_refuse = False
                tasks.append(job.task.start())
        except BaseException:
            for task in reversed(tasks):
                task.cancel()
            raise
        return tasks

    def stream(
        self,
        module_path: ModulePath,
        function: str,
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
        request = self._request("stream", locate(module_path), function, transfer, result_transfer)
        job = request.job(args, kwargs, kind=StreamJob)
        self._submit(job, True)
        return Stream(job, prefetch, transfer if isinstance(transfer, str) else None)

    def executor(self, *, transfer: Transfer = None, result_transfer: str | None = None) -> Executor:
        """Return a standard executor that runs callables here, and raises their errors as their own types."""
        return EnvironmentExecutor(self, transfer, result_transfer)

    def dispatching(
        self, *, transfer: Transfer = None, result_transfer: str | None = None
    ) -> AbstractContextManager[None]:
        """Inside this `with` block, on this thread or asyncio task, calls to a `@routine` run here."""
        return routines.dispatching(Destination(self, transfer, result_transfer))

    def prepare(self, value: Any, transfer: str | None = None) -> TransferHandle:
        """Stage a value once. Any number of calls can take the handle, and each gets a private view."""
        packer = Packer(registry, self._running().peer, "argument", self.default_transfer, repeatable=True)
        prepared = PreparedValue(packer, value, transfer)
        self._prepared.add(prepared)
        return prepared

    def cleanup(self, handle: TransferHandle) -> None:
        """Free a value from `prepare`, as soon as the calls that were given it have finished."""
        if not isinstance(handle, PreparedValue):
            raise TypeError(
                f"cleanup needs a handle from env.prepare, not this {type(handle).__name__}. "
                "Give a handle from strategy.prepare to that strategy's cleanup_transfer."
            )
        self._prepared.discard(handle)
        handle.close()

    # The environment on disk.

    def install(
        self, dependencies: Dependencies, additional_install_commands: Commands | None = None
    ) -> None:
        """Add packages, then stop the workers so that the next call sees them."""
        with self._own_lock():
            self._refuse_if_busy("install")
            self.installation.install(dependencies, additional_install_commands)
            self._stop_workers()

    def delete(self) -> None:
        """Stop the workers, and remove an environment that `create` built."""
        with self._own_lock():
            self.exit()
            self.installation.delete()

    def export(self, path: str | os.PathLike[str] | None = None) -> dict[str, Any]:
        """Return a recipe for `create` with every version pinned, and save it at `path` if given."""
        return self.installation.export(path)

    def execute_commands(
        self, commands: Commands, additional_activate_commands: Commands | None = None, **popen_kwargs: Any
    ) -> subprocess.Popen[Any]:
        """Start shell commands in the activated environment. The process is yours to wait for or end."""
        return self.installation.popen(commands, additional_activate_commands, **popen_kwargs)

    def _request(
        self,
        mode: str,
        module: str,
        function: str,
        transfer: Transfer,
        result_transfer: str | None,
        retries: int | None = 0,
    ) -> CallOptions:
        return CallOptions(
            self._running(), mode, module, function, transfer, result_transfer, self.default_transfer, retries
        )

    def _submit(self, job: Job, start: bool) -> Task[Any]:
        task = captured(job).task
        if start:
            return task.start()
        job.pool.hold(job)
        return task

    def _running(self) -> Pool:
        pool = self._pool
        if pool is None or self._pid != forks.pid:
            with self._own_lock():
                pool = self._pool = self._pool or self._new_pool(self._options)
        return pool

    def _new_pool(self, options: Options) -> Pool:
        if options.cluster is None:
            return Pool(self.installation, options)
        from .cluster import ClusterPool

        return ClusterPool(self.installation, options)

    def _refuse_if_busy(self, action: str) -> None:
        if self._pool is not None and self._pool.is_busy():
            raise RuntimeError(
                f"{action}: environment {self.name!r} has unfinished tasks, so its workers cannot restart. "
                "Wait for the tasks, or call exit() first."
            )

    def _stop_workers(self) -> None:
        if self._pool is not None:
            try:
                self._pool.close()
            finally:
                self._pool = None

    def _own_lock(self) -> threading.RLock:
        """A forked child starts afresh: the workers, the prepared values and the lock are its parent's."""
        if self._pid != forks.pid:
            self._pid, self._lock, self._pool, self._prepared = forks.pid, threading.RLock(), None, set()
        return self._lock


class _RemoteModule:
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
