"""The host's line to one node, over Dask's own connections, and so with its TLS.

- Coroutines run on the client's event loop. Any thread may call the rest, and none of it waits.
- No request is ever repeated: if one fails, the node is lost, with all its workers.
- Messages to one worker arrive in order. Others may overtake them, so that a kill never waits for data.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import itertools
import os
import weakref
from collections.abc import Coroutine, Sequence
from typing import Any, Callable, Protocol

from distributed.core import ConnectionPool

from wetlands_transfer.engine import StagedValues, locks

from .messages import HANDLER, NodeMessage, decode_messages, encode_messages
from .node import Plan, open_node, versions
from .uploads import UPLOAD_BYTES, can_upload, upload

_DIRECT_SECONDS = 5.0
_CLOSE_SECONDS = 10.0


class Addressee(Protocol):
    """A worker on the node, as far as its messages go."""

    name: str

    def deliver(self, message: NodeMessage) -> None: ...
    def give_up(self, why: str) -> None: ...


class Connection:
    """The host's line to one node.

    Args:
        tell: Is called with this and each message that is not about a worker. It must not wait.

    Attributes:
        is_ready: Whether the node has the environment.
        trouble: Why the node is of no more use.
        is_unfit: Whether trying that node again would end the same way.
    """

    def __init__(
        self, client: Any, address: str, plan: Plan, tell: Callable[[Connection, NodeMessage], None]
    ) -> None:
        self.address = address
        self.name = f"wetlands-node-{os.urandom(16).hex()}"
        self.is_ready = False
        self.trouble: str | None = None
        self.is_unfit = False
        self._client = client
        self._loop: asyncio.AbstractEventLoop = client.loop.asyncio_loop
        self._tell = tell
        self._lock = locks.Lock()
        self._workers: dict[str, Addressee] = {}
        self._staged: dict[int, tuple[weakref.ref[StagedValues], Any]] = {}  # by the id of the blob
        self._staging: dict[int, asyncio.Task[None]] = {}
        self._uploads = itertools.count(1)
        self._lines: dict[str, list[NodeMessage]] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._pool: Any = None
        self._is_open = False
        self._is_direct = client.direct_to_workers is not False
        self._keepalive = client.submit(bool, key=self.name, workers=[address], priority=1 << 20)
        self._soon(lambda: self._spawn(self._listen(plan)))

    def attach(self, worker: Addressee) -> None:
        with self._lock:
            if self.trouble is not None:
                raise ConnectionError(f"its node {self.address} is gone")
            self._workers[worker.name] = worker

    def detach(self, worker: Addressee) -> None:
        with self._lock:
            self._workers.pop(worker.name, None)

    def send(self, message: NodeMessage) -> None:
        self._soon(lambda: self._spawn(self._ask([message])))

    def send_in_order(self, message: NodeMessage) -> None:
        """Send after the worker's earlier messages. A frame's last field numbers its staged blobs."""
        self._soon(self._line_up, message)

    def stage(self, prepared: StagedValues, blob: Any) -> int:
        """Have the node keep a blob of a prepared value, and return the number that stands for it."""
        with self._lock:
            if id(blob) not in self._staged:
                self._staged[id(blob)] = weakref.ref(prepared), blob
                self._soon(self._stage, blob)
        return id(blob)

    def drop_unused(self) -> None:
        """Free the node's copies of prepared values that have been cleaned up or dropped."""
        with self._lock:
            for number, (reference, blob) in list(self._staged.items()):
                if (prepared := reference()) is None or prepared.is_released:
                    del self._staged[number]
                    self._soon(lambda blob: self._spawn(self._unstage(blob)), blob)

    def lose(self, trouble: str, *, unfit: bool = False) -> None:
        with self._lock:
            if self.trouble is not None:
                return
            self.is_unfit, self.trouble = unfit, trouble
            workers, self._workers = self._workers, {}
            self._staged.clear()
        for worker in workers.values():
            worker.give_up(f"its node was lost ({trouble})")
        self._tell(self, NodeMessage("lost"))

    def close(self) -> concurrent.futures.Future[None]:
        """Have the node stop its workers, if it can be asked. Without its keepalive, it does so anyway."""
        polite = self._is_open and (self.trouble is None or self.is_unfit)
        self.lose("the environment has exited")
        self._keepalive.release()
        closing = self._close(polite)
        try:
            return asyncio.run_coroutine_threadsafe(closing, self._loop)
        except RuntimeError:  # the client has closed its loop
            closing.close()
            done: concurrent.futures.Future[None] = concurrent.futures.Future()
            done.set_result(None)
            return done

    def _soon(self, function: Callable[..., object], *args: Any) -> None:
        with contextlib.suppress(RuntimeError):  # the client has closed, which the pool notices
            self._loop.call_soon_threadsafe(lambda: self.trouble is None and function(*args))

    # On the loop.

    def _spawn(self, coroutine: Coroutine[Any, Any, Any]) -> asyncio.Task[None]:
        task = self._loop.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._check)
        return task

    def _check(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        if task.cancelled():
            self.lose("the Dask client has closed")
        elif (error := task.exception()) is not None:
            self.lose(f"{type(error).__name__}: {error}")

    async def _ask(self, messages: Sequence[NodeMessage]) -> list[NodeMessage]:
        request = {"node": self.name, "messages": encode_messages(messages)}
        if self._is_direct:
            answer = await getattr(self._pool(self.address), HANDLER)(**request)
        else:
            scheduler = self._pool(self._client.scheduler.address)
            answer = await scheduler.proxy(worker=self.address, msg={"op": HANDLER, **request})
        if answer is None:
            raise ConnectionError("it has stopped this environment's workers")
        return decode_messages(answer)

    async def _listen(self, plan: Plan) -> None:
        # A pool of its own: polls never queue for the client's connections, and closing it ends them.
        self._pool = await ConnectionPool(connection_args=self._client.connection_args)
        try:
            await self._client.run(
                open_node, versions(), self.name, tuple(plan), workers=[self.address], asynchronous=True
            )
        except OSError:
            raise
        except Exception as error:
            return self.lose(
                f"it cannot run wetlands-transfer ({type(error).__name__}: {error}). Install the host's "
                "version of wetlands-transfer[cluster] where the Dask workers run.",
                unfit=True,
            )
        self._is_open = True
        if self._is_direct:
            try:
                await asyncio.wait_for(self._ask([]), _DIRECT_SECONDS)
            except Exception:  # often only the scheduler can be reached from outside a cluster
                self._is_direct = False
        try:
            while self.trouble is None:
                self._hand_out(await self._ask([NodeMessage("poll")]))
        except asyncio.CancelledError:
            if self._client.status != "running":  # its loop is ending, so `close` would come too late
                await self._pool.close()
            raise

    def _hand_out(self, messages: Sequence[NodeMessage]) -> None:
        for message in messages:
            if message.kind == "failed":
                self.lose(f"it cannot provide the environment: {message.fields[0]}", unfit=True)
            elif not message.worker:
                self._tell(self, message)
            elif (worker := self._workers.get(message.worker)) is not None:
                worker.deliver(message)

    def _line_up(self, message: NodeMessage) -> None:
        if message.worker not in self._lines:
            self._spawn(self._drain(message.worker))
        self._lines.setdefault(message.worker, []).append(message)

    async def _drain(self, worker: str) -> None:
        while line := self._lines[worker]:
            self._lines[worker] = []
            await self._ask([await self._send_ahead(each) if each.kind == "frame" else each for each in line])
        del self._lines[worker]

    async def _send_ahead(self, frame: NodeMessage) -> NodeMessage:
        """See to the blobs that go apart from a frame, and return the rest of it."""
        for number in frame.fields[-1].values():
            if number in self._staging:
                await asyncio.shield(self._staging[number])
        uploaded = {}
        for at, blob in enumerate(frame.blobs):
            if frame.fields[1] and self._is_upload(blob):  # only a task's frames use shared memory
                uploaded[at] = number = -next(self._uploads)
                await upload(self._pool, self.address, blob, node=self.name, number=number, repeatable=False)
        blobs = [b"" if at in uploaded else blob for at, blob in enumerate(frame.blobs)]
        return frame._replace(fields=(*frame.fields, uploaded), blobs=blobs)

    def _is_upload(self, blob: Any) -> bool:
        return self._is_direct and len(blob) >= UPLOAD_BYTES and can_upload(self.address)

    def _stage(self, blob: Any) -> None:
        self._staging[id(blob)] = self._spawn(
            upload(self._pool, self.address, blob, node=self.name, number=id(blob), repeatable=True)
            if self._is_upload(blob)
            else self._ask([NodeMessage("stage", "", (id(blob),), [blob])])
        )

    async def _unstage(self, blob: Any) -> None:
        await self._staging.pop(id(blob))
        await self._ask([NodeMessage("unstage", "", (id(blob),))])

    async def _close(self, polite: bool) -> None:
        for task in self._tasks:
            task.cancel()
        if self._pool is not None:
            if polite:
                with contextlib.suppress(Exception):
                    await asyncio.wait_for(self._ask([NodeMessage("close")]), _CLOSE_SECONDS)
            await self._pool.close()
        self._lines.clear()
