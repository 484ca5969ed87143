"""A function that runs in an environment. Each of its methods is the environment's method of that name."""

from __future__ import annotations

import functools
import inspect
import os
import sys
from collections.abc import AsyncIterable, Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar, overload

from wetlands_transfer import TransferError
from wetlands_transfer.code import modules, scopes
from wetlands_transfer.code.definitions import ForOneReceiver
from wetlands_transfer.engine import Peer

from ...calls.options import check_choices
from ...calls.target import Target, target_by_value, target_of
from ...worker.state import current_worker
from .options import MapOptions, SendingOptions, TileOptions
from .sending import CallableSender
from .worker import call_method, call_named

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from ...tasks.task import Task
    from ..maps.iterator import MapIterator
    from ..streams.stream import Stream

P = ParamSpec("P")
Q = ParamSpec("Q")
R = TypeVar("R", covariant=True)
T = TypeVar("T")

# When %autoreload brings up to date what a notebook has imported from a module: a test, and the update.
_AUTORELOAD_RULE = (
    lambda old, new: type(old) is type(new) is RemoteFunction,
    lambda old, new: setattr(old, "__dict__", vars(new).copy()),
)


class RemoteFunction(ForOneReceiver, Generic[P, R]):
    """A function that runs in an environment when it is called. Get one from `Environment.function`.

    It has the name, the docstring and the signature of the function that it was made from, and `__wrapped__`
    is that function itself, which runs in this process. In a worker of its own environment it is the plain
    function, so remote functions can call each other. It cannot be sent to another environment.
    """

    __name__: str
    __qualname__: str
    __wrapped__: Callable[P, R]

    def __init__(
        self, env: Any, launcher: Any, source: Any, name: Any, options: SendingOptions, timeout: float | None
    ) -> None:
        check_choices(options["transfer"], options["retries"], timeout)
        self._env, self._launcher, self._options, self._timeout = env, launcher, options, timeout
        if isinstance(source, RemoteFunction) and name is None:
            source, name = source._made_from
        self._made_from: tuple[Any, Any] = (source, name)
        self._sender: CallableSender | None = None
        if name is None:
            self._wrap(source)
        else:
            self._target: Target = target_of(source, name)._replace(timeout=timeout)
            self._made_from = (source if self._target.attach else self._target.module, name)
            self.__name__, self.__qualname__, self.__doc__ = name.rpartition(".")[2], name, None
            self.__signature__ = inspect.signature(lambda *args, **kwargs: None)

    def _wrap(self, function: Any) -> None:
        if not callable(function):
            raise TypeError(
                f"env.function got {function!r}, which cannot be called. Give it a function or a class, or "
                'two arguments such as ("seg.py", "segment"). Put @env.function below @classmethod.'
            )
        self._target = target_by_value(function, like_local=False)._replace(timeout=self._timeout)
        self._sender = CallableSender(self._target, (type(self._env), RemoteFunction))
        self.__name__ = self.__qualname__ = self._target.name  # for a callable object, which has neither
        functools.update_wrapper(self, function, updated=())
        rules = getattr(sys.modules.get("IPython.extensions.autoreload"), "UPDATE_RULES", None)
        if rules is not None and _AUTORELOAD_RULE not in rules:
            rules.append(_AUTORELOAD_RULE)

    def __repr__(self) -> str:
        return f"<RemoteFunction {self._target.name} in environment {self._env.name!r}>"

    def __call__(self, /, *args: P.args, **kwargs: P.kwargs) -> R:
        """Run the function in a worker and return its result, as `Environment.execute` does."""
        if self._is_in_own_worker():
            result: R = self._plain()(*args, **kwargs)
        else:
            result = self._env.execute(
                self._for_call(args, kwargs), "", args, kwargs or None, **self._options
            )
        return result

    def submit(self, /, *args: P.args, **kwargs: P.kwargs) -> Task[R]:
        """Capture the arguments and return the call as a task, as `Environment.submit` does.

        Args:
            *args: The function's positional arguments.
            **kwargs: The function's keyword arguments.
        """
        task: Task[R] = self._env.submit(
            self._for_call(args, kwargs), "", args, kwargs or None, **self._options
        )
        return task

    @overload
    def stream(self: RemoteFunction[Q, Iterable[T]], /, *args: Q.args, **kwargs: Q.kwargs) -> Stream[T]: ...

    @overload
    def stream(
        self: RemoteFunction[Q, AsyncIterable[T]], /, *args: Q.args, **kwargs: Q.kwargs
    ) -> Stream[T]: ...

    def stream(self, /, *args: Any, **kwargs: Any) -> Stream[Any]:
        """Run a generator function and iterate over its items, as `Environment.stream` does.

        A stream has no `retries` and no `timeout`.

        Args:
            *args: The function's positional arguments.
            **kwargs: The function's keyword arguments.
        """
        options = {key: value for key, value in self._options.items() if key != "retries"}
        target = self._to_send()._replace(timeout=None)
        stream: Stream[Any] = self._env.stream(target, "", args, kwargs, **options)
        return stream

    def resident(self, /, *args: P.args, **kwargs: P.kwargs) -> Any:
        """Have each worker call the function once and keep the result, as `Environment.resident` does.

        Args:
            *args: The function's positional arguments.
            **kwargs: The function's keyword arguments.

        Returns:
            A `Resident`. Type checkers see it as `Any`, so that it can stand for the object in other calls.
        """
        return self._env.resident(self._to_send(), "", args, kwargs, transfer=self._options["transfer"])

    def map(
        self,
        iterable: Iterable[Any],
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        **options: Unpack[MapOptions],
    ) -> MapIterator[R]:
        """Call the function on each item, across the workers, as `Environment.map` does.

        Args:
            iterable: The items. Each is the first argument of one call.
            args: The arguments that follow the item in each call.
            kwargs: The keyword arguments of each call.
            **options: Any other keyword of `Environment.map`.
        """
        given = {**self._options, **options}
        results: MapIterator[R] = self._env.map(self._to_send(), "", iterable, args, kwargs, **given)
        return results

    def map_tiles(
        self,
        image: Any,
        tile: Any,
        overlap: Any = 0,
        out: Any = None,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        **options: Unpack[TileOptions],
    ) -> Any:
        """Call the function on each tile of an image, as `Environment.map_tiles` does.

        Args:
            image: The image, or a tuple of images.
            tile: The size of a tile without its overlap.
            overlap: How far the function sees past each side of a tile.
            out: Where the results go. By default they go into a new array.
            args: The arguments that follow the tile in each call.
            kwargs: The keyword arguments of each call.
            **options: Any other keyword of `Environment.map_tiles`.
        """
        given = {**self._options, **options}
        return self._env.map_tiles(self._to_send(), "", image, tile, overlap, out, args, kwargs, **given)

    def submit_tiles(
        self,
        image: Any,
        tile: Any,
        overlap: Any = 0,
        out: Any = None,
        args: Any = (),
        kwargs: Mapping[str, Any] | None = None,
        **options: Unpack[TileOptions],
    ) -> Task[Any]:
        """Start a `map_tiles` and return it as a task, as `Environment.submit_tiles` does.

        Args:
            image: The image, or a tuple of images.
            tile: The size of a tile without its overlap.
            overlap: How far the function sees past each side of a tile.
            out: Where the results go. By default they go into a new array.
            args: The arguments that follow the tile in each call.
            kwargs: The keyword arguments of each call.
            **options: Any other keyword of `Environment.map_tiles`.
        """
        given = {**self._options, **options}
        task: Task[Any] = self._env.submit_tiles(
            self._to_send(), "", image, tile, overlap, out, args, kwargs, **given
        )
        return task

    @overload
    def __get__(self, instance: None, owner: Any = None) -> RemoteFunction[P, R]: ...

    @overload
    def __get__(
        self: RemoteFunction[Concatenate[T, Q], R], instance: T, owner: Any = None
    ) -> RemoteFunction[Q, R]: ...

    @overload
    def __get__(self, instance: object, owner: Any = None) -> RemoteFunction[P, R]: ...

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        """In a class it is a method, if the plain function would be one."""
        function = self._made_from[0]
        if instance is None or self._sender is None or not hasattr(type(function), "__get__"):
            return self
        self._to_send()
        method = type(function).__get__(function, instance, owner)
        return RemoteFunction(self._env, self._launcher, method, None, self._options, self._timeout)

    # The name of a decorated class still serves as that class, also in its own methods on a worker's thread.

    def __instancecheck__(self, instance: object) -> bool:
        return isinstance(instance, self._made_from[0])

    def __subclasscheck__(self, cls: type) -> bool:
        return issubclass(cls, self._made_from[0])

    def __mro_entries__(self, bases: object) -> tuple[Any]:
        return (self._made_from[0],)

    if not TYPE_CHECKING:  # or a type checker would pass any misspelt method

        def __getattr__(self, name: str) -> Any:
            is_plains = not name.startswith("__") and hasattr(vars(self).get("__wrapped__"), name)
            if is_plains and self._is_in_own_worker():
                return getattr(self.__wrapped__, name)
            advice = (
                f" To use it in this process, write {self.__name__}.__wrapped__.{name}." if is_plains else ""
            )
            raise AttributeError(f"A RemoteFunction has no attribute {name!r}.{advice}")

    def __copy__(self) -> RemoteFunction[P, R]:
        return self

    def __deepcopy__(self, memo: object) -> RemoteFunction[P, R]:
        return self

    def __reduce__(self) -> str:
        return self.__qualname__  # plain pickle then treats it as it does a function

    def __sent_to__(self, peer: Peer) -> Any:
        """For the pickler: what a receiver gets in this object's place."""
        pool = self._launcher.pool
        if (pool is None or peer is not pool.peer) and not self._is_in_own_worker():
            raise TransferError(
                f"{self!r} belongs to another environment than {peer.label}. Call it from this program and "
                "pass on its result, or use its __wrapped__, which is the plain function."
            )
        module = self._to_send().module
        if peer.offer_file is not None and os.sep in module:
            peer.offer_file(module, modules.import_name(module)[1])
        return self._plain()

    def _is_in_own_worker(self) -> bool:
        """This is so if a worker has imported the module that made it, or if a worker is a thread."""
        worker = current_worker()
        return worker is not None and worker.label == f"environment {self._env.name!r}"

    def _plain(self) -> Any:
        source, name = self._made_from
        if name is None:
            return source
        if isinstance(source, str):
            return functools.partial(call_named, source, name, scopes.describe(source, None))
        return functools.partial(call_method, source, name)

    def _to_send(self) -> Target:
        if self._sender is not None:
            self._sender.mark_modules()
        return self._target

    def _for_call(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Target:
        if self._sender is None:
            return self._target
        return self._sender.for_one_call(self._launcher, (*args, *kwargs.values()))
