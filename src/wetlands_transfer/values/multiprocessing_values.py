"""The objects of `multiprocessing`, whose own pickles count on the receiver being the sender's child."""

from __future__ import annotations

import sys
from typing import Any

from ..errors import TransferError
from ..peer import Peer


def reduce(value: Any, peer: Peer) -> Any:
    if is_proxy(value) and not peer.remote:
        import multiprocessing

        rebuild, (*arguments, options) = value.__reduce__()
        key = bytes(value._authkey)
        is_inherited = not peer.is_host and key == multiprocessing.current_process().authkey
        return _proxy, (rebuild, arguments, {**options, "authkey": key}, is_inherited)
    if _is(value, "multiprocessing.connection", "_ConnectionBase"):
        raise TransferError(
            "this end of a pipe is a number that means something else in another process. "
            "Send a queue of a multiprocessing.Manager()."
        )
    if _is(value, "multiprocessing.shared_memory", "SharedMemory") and not peer.is_host:
        return _block, (type(value), value.name)
    if _is(value, "multiprocessing.shared_memory", "ShareableList") and not peer.is_host:
        return _list, (type(value), value.shm.name)
    return NotImplemented


def is_proxy(value: Any) -> bool:
    """Whether it stands for an object in a manager, which drops that object with its last proxy."""
    return _is(value, "multiprocessing.managers", "BaseProxy")


def _is(value: Any, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _proxy(rebuild: Any, arguments: list[Any], options: dict[str, Any], is_inherited: bool) -> Any:
    import multiprocessing

    if is_inherited:  # the proxies inside a managed container come without a key, and use the process's
        multiprocessing.current_process().authkey = options["authkey"]
    return rebuild(*arguments, options)


def _block(cls: Any, name: str) -> Any:
    return _untracked(cls(name))


def _list(cls: Any, name: str) -> Any:
    made = cls(name=name)
    _untracked(made.shm)
    return made


def _untracked(block: Any) -> Any:
    """The block is the sender's, but our resource tracker would delete it when this process ends."""
    if sys.platform != "win32":
        from multiprocessing import resource_tracker

        resource_tracker.unregister(f"/{block.name}", "shared_memory")
    return block
