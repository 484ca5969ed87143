"""The messages between host and worker, and their frames. There is no I/O here.

A frame is a fixed header, a table of blob lengths, the message's fields as JSON, and the blobs. No length
is believed and nothing is parsed before its checksum has passed. The manual has the details.

A feature may add messages: each is a named tuple of JSON values, and is sent with its class's name. If the
class has a `taker`, that names whoever is given the message, even if the call did not ask for it.
"""

from __future__ import annotations

import functools
import json
import struct
from collections.abc import Sequence
from typing import Any, Callable, NamedTuple, Tuple
from zlib import crc32

from ..exceptions import ProtocolError
from ..loading import load

VERSION = 2
MAX_CONTROL_BYTES = 16 << 20
MAX_BLOBS = 1 << 24


class Hello(NamedTuple):
    """The first message, which says what the interpreter has. From the worker."""

    pid: int
    python: list[int]
    numpy: str | None
    lacks: list[str]
    zarr: str | None = None
    memory_obstacle: str | None = None  # why it cannot open the host's segments


class Strategies(NamedTuple):
    """The custom strategies and type rules, in the blob, for the calls that follow. From the host."""

    python: list[int]


class Call(NamedTuple):
    """An order to run a function, on the values in the blobs. From the host."""

    name: str  # for logs and errors
    module: str  # if it is empty, the first value is the function
    function: str
    keywords: list[str]  # of the last values
    directory: str | None
    result_transfer: str | None
    default_transfer: str | None
    scope: str = ""  # the user's code that it may import: see `code.scopes`
    like_local: bool = False  # whether the function gets no task handle, and its errors are pickled too
    debug: bool = False  # whether the host wants log records below INFO
    signals: int = 0  # those that the host handles, and that the call is to survive
    kind: str = ""  # "module:function" that runs the call, unless it is a plain one
    options: list[Any] | None = None  # for that function
    attachments: list[Any] | None = None  # each "module:function", its options, and its count of last blobs


class Cancel(NamedTuple):
    """A request to stop a task. From the host."""


class Release(NamedTuple):
    """A notice that the last parcel has been unpacked. From the host."""

    confirm: bool = False  # whether to answer with Released


class Exit(NamedTuple):
    """An order to end the worker's process. From the host."""


class Update(NamedTuple):
    """A task's report of its progress. From the worker."""

    message: str | None
    current: int | float | None
    maximum: int | float | None


class Log(NamedTuple):
    """A task's record for the host's log. From the worker."""

    level: int
    message: str
    topic: str = ""  # of a warning of ours, which the user is to see once, however many workers give it


class Output(NamedTuple):
    """An intermediate output, in the blobs. From the worker."""

    key: str
    needs_release: bool


class Result(NamedTuple):
    """A task's result, in the blobs. From the worker."""

    needs_release: bool
    cleanup_can_wait: bool = True  # whether the task may be seen to finish before the worker has cleaned up


class Released(NamedTuple):
    """A notice that the result's cleanup is done. From the worker."""


class Failed(NamedTuple):
    """A task's error. From the worker."""

    errors: list[dict[str, Any]]


class Canceled(NamedTuple):
    """A notice that a task has stopped, as asked. From the worker."""


class Loaded(NamedTuple):
    """The checksums of the user's files that were imported since the last `Loaded`. From the worker."""

    checksums: dict[str, int]


Message = Tuple[Any, ...]

# A message's kind is its position here. The next number stands for every message of a feature's.
MESSAGES: tuple[Any, ...] = (
    Hello, Strategies, Call, Cancel, Release, Exit,
    Update, Log, Output, Result, Released, Failed, Canceled, Loaded,
)  # fmt: skip
_KINDS = {message: kind for kind, message in enumerate(MESSAGES)}
_ADDED = len(MESSAGES)

_JSON_TYPES = {kind.__name__: kind for kind in (int, float, str, bool, list, dict)}


def field_types(message: Any) -> dict[str, str]:
    """A message's fields, with their annotations as text."""
    annotations = getattr(message, "__annotations__", {})
    return {name: getattr(text, "__forward_arg__", text) for name, text in annotations.items()}


@functools.lru_cache(maxsize=None)
def _allowed_types(message: Any) -> list[set[type]]:
    return [
        {_JSON_TYPES.get(option.partition("[")[0], type(None)) for option in annotation.split(" | ")}
        for annotation in field_types(message).values()
    ]


class Frame(NamedTuple):
    """A message, with the task that it is about and its blobs."""

    message: Any
    task: int = 0
    blobs: Sequence[Any] = ()


class FrameHeader(NamedTuple):
    """The fixed part of a frame."""

    magic: bytes
    version: int
    kind: int
    blob_count: int
    task: int
    control_bytes: int
    blob_bytes: int
    body_checksum: int
    checksum: int


_MAGIC = b"WT"
_CHECKED = struct.Struct("<2sHHIQQQI")
_HEADER = struct.Struct(_CHECKED.format + "I")
HEADER_BYTES = _HEADER.size
# The first two blobs are the ones that get unpickled. The rest are raw data, too large to check.
_CHECKED_BLOBS = 2
_SKIP_BYTES = 1 << 20
_BAD_BODY = "a frame's body is cut short or garbled"

# A loop of small calls repeats its messages, and JSON would be a good part of each call's cost.
_last_encoded: dict[type, tuple[Message, bytes]] = {}
_last_decoded: dict[int, tuple[bytes, Message]] = {}
_new = tuple.__new__  # makes a named tuple without running Python code


def encode(message: Message, task: int = 0, blobs: Sequence[Any] = ()) -> tuple[bytes, int]:
    """What to send before the blobs, and the blobs' total length. Blobs are flat bytes."""
    kind = type(message)
    last, control = _last_encoded.get(kind, (None, b""))
    if last != message:
        fields = message if kind in _KINDS else [f"{kind.__module__}:{kind.__name__}", *message]
        control = json.dumps(fields, separators=(",", ":")).encode()
        if len(control) > MAX_CONTROL_BYTES:
            raise ProtocolError(
                f"A {kind.__name__} message of {len(control):,} bytes is past the limit of "
                f"{MAX_CONTROL_BYTES:,}. Send large data as an argument or a result."
            )
        _last_encoded[kind] = (message, control)
    lengths = [*map(len, blobs)]
    count, total = len(lengths), sum(lengths)
    table = struct.pack(f"<{count}Q", *lengths) + control
    checksum = crc32(table)
    for blob in blobs[:_CHECKED_BLOBS]:
        checksum = crc32(blob, checksum)
    number = _KINDS.get(kind, _ADDED)
    header = _CHECKED.pack(_MAGIC, VERSION, number, count, task, len(control), total, checksum)
    return header + crc32(header).to_bytes(4, "little") + table, total


def decode_header(data: bytes) -> FrameHeader:
    """Read the header at the start of `data`."""
    try:
        header = _new(FrameHeader, _HEADER.unpack_from(data))
    except struct.error:
        raise ProtocolError(
            f"a frame's header is cut short, at {len(data)} of {HEADER_BYTES} bytes"
        ) from None
    if header.magic != _MAGIC:
        raise ProtocolError("a frame starts wrongly, so something else has written to the channel")
    if header.version != VERSION:
        raise ProtocolError(
            f"the other side speaks protocol version {header.version}, and this side {VERSION}. If "
            "wetlands-transfer was upgraded while this program ran, restart the program"
        )
    if crc32(data[: HEADER_BYTES - 4]) != header.checksum:
        raise ProtocolError("a frame's header is garbled: its checksum is wrong")
    if header.control_bytes > MAX_CONTROL_BYTES or header.blob_count > MAX_BLOBS:
        raise ProtocolError("a frame is past the limits on a control message's size")
    return header


def decode(header: FrameHeader, read: Callable[[int], Any]) -> Frame:
    """Finish a frame. `read(n)` gives the next n bytes, or fewer at the channel's end."""
    _, _, kind, count, task, control_bytes, blob_bytes, expected, _ = header
    table = read(8 * count + control_bytes)
    blobs = [*map(read, _lengths(header, table))]
    checksum = crc32(table)
    for blob in blobs[:_CHECKED_BLOBS]:
        checksum = crc32(blob, checksum)
    if checksum != expected or sum(map(len, blobs)) != blob_bytes:
        raise ProtocolError(_BAD_BODY)
    control = table[8 * count :]
    last = _last_decoded.get(kind)
    if last is None or last[0] != control:
        last = _last_decoded[kind] = (control, _message(kind, control))
    return _new(Frame, (last[1], task, blobs))


def decode_without_blobs(header: FrameHeader, read: Callable[[int], Any]) -> Message:
    """Read a frame to its end in constant memory, and keep only its message."""
    table = read(8 * header.blob_count + header.control_bytes)
    lengths = _lengths(header, table)
    checksum = crc32(table)
    for at, length in enumerate(lengths):
        for start in range(0, length, _SKIP_BYTES):
            size = min(_SKIP_BYTES, length - start)
            piece = read(size)
            if len(piece) < size:
                raise ProtocolError(_BAD_BODY)
            checksum = crc32(piece, checksum) if at < _CHECKED_BLOBS else checksum
    if checksum != header.body_checksum:
        raise ProtocolError(_BAD_BODY)
    return _message(header.kind, table[8 * header.blob_count :])


def _lengths(header: FrameHeader, table: Any) -> tuple[int, ...]:
    if len(table) == 8 * header.blob_count + header.control_bytes:
        lengths = struct.unpack_from(f"<{header.blob_count}Q", table)
        if sum(lengths) == header.blob_bytes:
            return lengths
    raise ProtocolError("a frame's lengths are cut short or garbled")


def _message(kind: int, control: Any) -> Message:
    if kind > _ADDED:
        raise ProtocolError(f"a frame is of unknown kind {kind}")
    try:
        fields = json.loads(str(control, "ascii"))
    except (ValueError, RecursionError) as error:
        raise ProtocolError(f"a frame's control message is not JSON ({error})") from error
    try:
        message = MESSAGES[kind] if kind < _ADDED else load(fields.pop(0))
        allowed, make = _allowed_types(message), message._make
    except Exception as error:
        raise ProtocolError(f"a frame names a message that is unknown here ({error})") from error
    counted = type(fields) is list and len(fields) == len(allowed)
    if not counted or not all(map(set.__contains__, allowed, map(type, fields))):
        raise ProtocolError(f"a {message.__name__} message has the wrong fields")
    decoded: Message = make(fields)
    return decoded
