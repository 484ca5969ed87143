"""The contract between a transfer strategy and whoever moves values with it.

A value goes one way, whichever side sends it: `prepare` on the sender, the payload crosses,
`finalize` on the receiver, then `cleanup_transfer` on the sender.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Callable, NamedTuple, Protocol, runtime_checkable

from .errors import TransferError


@dataclass
class TransferHandle:
    """A value that a strategy has prepared.

    Attributes:
        payload: What the receiver needs. It must be picklable.
        resources: What the sender needs to clean up. It never leaves the sender.
    """

    payload: dict[str, Any]
    resources: dict[str, Any] = field(default_factory=dict)


@runtime_checkable
class TransferStrategy(Protocol):
    """The shape of a strategy, for classes that do not inherit from `ArgumentTransferStrategy`."""

    name: str

    def supports(self, value: Any) -> bool: ...
    def prepare(self, value: Any) -> TransferHandle: ...
    def finalize(self, payload: dict[str, Any]) -> Any: ...
    def cleanup_transfer(self, handle: TransferHandle) -> None: ...
    def cleanup_global(self) -> None: ...


class ArgumentTransferStrategy:
    """The base of strategies. Define `prepare` and `finalize`, or only `prepare_arg` and `restore_arg`.

    Attributes:
        name: What callers write in `transfer=`.
        leaves_machine: Whether a payload can be finalized on another machine, as on a cluster.
        types: Classes, or their dotted names, that get a type rule when the strategy is registered.
        fallback_when_full: The name of a strategy to try if `prepare` raises `NoSpaceError`, unless the
            call named this one. After the last fallback, the value goes in the message itself.
        stays_inline: Whether calls may leave its values in their own pickle and skip its methods, because
            it does nothing but pickle them.
    """

    name: str
    leaves_machine: bool = True
    types: Sequence[type | str] = ()
    fallback_when_full: str | None = None
    stays_inline: bool = False

    def supports(self, value: Any) -> bool:
        """Say whether `value` would arrive exactly. If not, the registry tries the next strategy."""
        return True

    def prepare(self, value: Any) -> TransferHandle:
        """Capture `value`, on the sending side. If this raises, it must leave nothing behind."""
        return TransferHandle({"prepared": self.prepare_arg(value)})

    def finalize(self, payload: dict[str, Any]) -> Any:
        """Rebuild the value from `payload`, on the receiving side. It must outlive `cleanup_transfer`."""
        return self.restore_arg(payload["prepared"])

    def cleanup_transfer(self, handle: TransferHandle) -> None:
        """Free what `prepare` made for `handle`, on the sending side. A second call does nothing."""

    def cleanup_global(self) -> None:
        """Free what the strategy itself holds: when it is unregistered or replaced, and at exit."""

    def prepare_arg(self, arg: Any) -> Any:
        """The short form of `prepare`, with nothing to clean up: return a picklable form of `arg`."""
        raise TransferError(f"{type(self).__name__} must define either prepare or prepare_arg.")

    def restore_arg(self, prepared: Any) -> Any:
        """The short form of `finalize`: rebuild the value from `prepared`, which `prepare_arg` returned."""
        raise TransferError(f"{type(self).__name__} must define either finalize or restore_arg.")

    def prepare_once(self, value: Any) -> TransferHandle:
        """Optional: a faster `prepare`, for a `value` whose payload will be finalized at most once."""
        return self.prepare(value)

    def detach_result(self, value: Any) -> Any:
        """Optional: an equal value that does not keep `value` alive, for a worker to send instead."""
        return value

    def goes_by_reference(self, value: Any) -> bool:
        """Optional: whether `prepare` would only say where `value` is, and copy nothing.

        If so, the strategy gets the value unless the call or a type rule names another strategy.
        """
        return False

    def receiver_needs(self, value: Any) -> Sequence[str]:
        """Optional: the top-level packages without which the receiver cannot finalize `value`."""
        return ()

    def cleanup_can_wait(self, handle: TransferHandle) -> bool:
        """Optional: whether a result's `handle` may be cleaned up after its task has been seen to end."""
        return False


def unsupported(strategy: TransferStrategy, value: Any) -> TransferError:
    """The error of a `prepare` that is given what its strategy does not support."""
    return TransferError(
        f"{strategy.name!r} cannot carry this {type(value).__name__} exactly. "
        'Ask supports(value) first, or use "pickle".'
    )


class _Completed(ArgumentTransferStrategy):
    """An object that defines only some of the methods, with the base class's defaults for the rest."""

    def __init__(self, partial: Any) -> None:
        self.partial = partial
        for name in ("name", "leaves_machine", "types", "prepare_arg", "restore_arg", *_METHODS):
            if _has(partial, name):
                setattr(self, name, getattr(partial, name))


_METHODS = ("supports", "prepare", "finalize", "cleanup_transfer", "cleanup_global")


def _has(candidate: Any, name: str) -> bool:
    """A class that inherits from the protocol gets its empty methods, which do not count."""
    function = getattr(getattr(candidate, name, None), "__func__", None)
    return hasattr(candidate, name) and (function is None or function is not vars(TransferStrategy).get(name))


def completed(candidate: Any) -> TransferStrategy:
    """Return `candidate` with the whole contract, or raise TypeError if it is no strategy."""

    def defines(name: str) -> bool:
        method = getattr(candidate, name, None)
        inherited = getattr(method, "__func__", None) is getattr(ArgumentTransferStrategy, name)
        return callable(method) and _has(candidate, name) and not inherited

    if isinstance(candidate, type):
        raise TypeError(f"A strategy must be an instance. Write {candidate.__name__}(), with parentheses.")
    for long, short in (("prepare", "prepare_arg"), ("finalize", "restore_arg")):
        if not defines(long) and not defines(short):
            raise TypeError(f"{candidate!r} is not a strategy: it must define {long} or {short}.")
    whole: TransferStrategy = candidate
    return whole if all(_has(candidate, name) for name in _METHODS) else _Completed(candidate)


def as_given(strategy: TransferStrategy) -> Any:
    """Invert `completed`."""
    return strategy.partial if isinstance(strategy, _Completed) else strategy


class Hooks(NamedTuple):
    """A strategy's optional members, each with its default if the strategy has none that applies."""

    prepare_once: Callable[[Any], TransferHandle]
    detach_result: Callable[[Any], Any] | None
    goes_by_reference: Callable[[Any], bool] | None
    receiver_needs: Callable[[Any], Sequence[str]] | None
    cleanup_can_wait: Callable[[TransferHandle], bool] | None
    fallback_when_full: str | None
    stays_inline: bool

    @classmethod
    def of(cls, strategy: TransferStrategy) -> Hooks:
        given = as_given(strategy)
        once, detach, refers, needs, can_wait, fallback, inline = (_hook(given, name) for name in cls._fields)
        return cls(once or strategy.prepare, detach, refers, needs, can_wait, fallback, bool(inline))


# These hooks let a call skip or delay the methods listed, so they cannot speak for a later override.
_SPEAKS_FOR = {
    "prepare_once": ("prepare",),
    "detach_result": ("prepare",),
    "cleanup_can_wait": ("prepare", "cleanup_transfer"),
    "stays_inline": ("prepare", "finalize", "cleanup_transfer"),
}


def _hook(strategy: Any, name: str) -> Any:
    for owner in (strategy, *type(strategy).__mro__):
        members = getattr(owner, "__dict__", {})
        if name in members:
            return None if owner is ArgumentTransferStrategy else getattr(strategy, name)
        if any(method in members for method in _SPEAKS_FOR.get(name, ())):
            break
    return None
