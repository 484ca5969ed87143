"""Frames, in memory and from a worker that sends nonsense."""

import io
import struct
import tracemalloc
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wetlands_runtime import ExecutionException
from wetlands_runtime.exceptions import ProtocolError
from wetlands_runtime.wire import protocol
from wetlands_runtime.wire.protocol import HEADER_BYTES, MESSAGES, Frame, Log

from support import ROOT, TARGETS, UNRULY

pytestmark = pytest.mark.system

VALUES = {
    "int": st.integers(),
    "float": st.floats(allow_nan=False),
    "str": st.text(max_size=9),
    "bool": st.booleans(),
    "list": st.lists(st.integers(), max_size=3),
    "dict": st.dictionaries(st.text(max_size=3), st.integers(), max_size=2),
    "None": st.none(),
}


def messages_of(kind):
    fields = protocol.field_types(kind).values()
    return st.builds(
        kind, *(st.one_of([VALUES[o.partition("[")[0]] for o in text.split(" | ")]) for text in fields)
    )


frames = st.builds(
    Frame,
    st.one_of(*map(messages_of, MESSAGES)),
    st.integers(0, 2**64 - 1),
    st.lists(st.binary(max_size=9), max_size=2),
)


def wire(frame):
    return b"".join([protocol.encode(*frame)[0], *frame.blobs])


def parse(data, decode=protocol.decode):
    stream = io.BytesIO(data)

    def read(size):
        assert size <= len(data) + protocol.MAX_CONTROL_BYTES or size < 1000
        return stream.read(size)

    return decode(protocol.decode_header(stream.read(HEADER_BYTES)), read)


def forged(control=b"[]", *, version=protocol.VERSION, kind=0, lengths=(), control_bytes=None):
    """A frame whose checksums are right, whatever it says."""
    table = struct.pack(f"<{len(lengths)}Q", *lengths) + control
    sizes = (len(lengths), 1, control_bytes or len(control), sum(lengths))
    header = struct.pack("<2sHHIQQQI", b"WT", version, kind, *sizes, zlib.crc32(table))
    return header + struct.pack("<I", zlib.crc32(header)) + table


@given(frames)
def test_every_message_comes_back_as_it_was(frame):
    back = parse(wire(frame))
    assert (back, type(back.message)) == (frame, type(frame.message))
    assert parse(wire(frame), protocol.decode_without_blobs) == frame.message


def test_the_header_can_be_read_without_the_body():
    header = protocol.decode_header(protocol.encode(Log(1, "a"), 77, [bytes(5), bytes(6)])[0][:HEADER_BYTES])
    assert (MESSAGES[header.kind], header.task, header.blob_bytes) == (Log, 77, 11)


@settings(max_examples=300)
@given(frames, st.data())
def test_a_truncated_or_garbled_frame_is_always_refused(frame, data):
    sent = bytearray(wire(frame))
    at = data.draw(st.integers(0, len(sent) - 1))
    truncated = sent[:at]
    sent[at] ^= data.draw(st.integers(1, 255))
    for damaged in (truncated, sent):
        for decode in (protocol.decode, protocol.decode_without_blobs):
            with pytest.raises(ProtocolError):
                parse(damaged, decode)


@settings(max_examples=300)
@given(
    st.integers(0, len(MESSAGES)),
    st.binary(max_size=20) | st.text('[]{}",:1ntrue', max_size=20).map(str.encode),
)
def test_nonsense_with_good_checksums_is_refused_or_well_typed(kind, control):
    try:
        message = parse(forged(control, kind=kind)).message
    except ProtocolError:
        return
    for value, text in zip(message, protocol.field_types(type(message)).values(), strict=True):
        assert type(value).__name__.removesuffix("Type") in text


def test_the_limits_are_enforced_before_anything_is_read():
    with pytest.raises(ProtocolError, match="limits"):
        protocol.decode_header(forged(control_bytes=1 << 60)[:HEADER_BYTES])
    with pytest.raises(ProtocolError, match="not JSON"):
        parse(forged(b"[" * 1_000_000))
    with pytest.raises(ProtocolError, match="limit of 16,777,216"):
        protocol.encode(Log(1, "x" * protocol.MAX_CONTROL_BYTES))


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"hello, world " * 9, "something else has written to the channel"),
        (forged(version=3), "speaks protocol version 3, and this side 2"),
        (forged(kind=MESSAGES.index(protocol.Canceled), lengths=[1 << 50]), "cannot fit"),
        (wire(Frame(protocol.Canceled(), 0)), "for a task that it lacks"),
    ],
    ids=["noise", "version", "huge", "stray"],
)
def test_a_worker_that_sends_nonsense_is_replaced_with_a_clear_error(env, data, message):
    env.launch()
    tracemalloc.start()
    try:
        with pytest.raises(ExecutionException, match=message):
            env.execute(UNRULY, "garble", data)
        assert tracemalloc.get_traced_memory()[1] < 20 << 20
    finally:
        tracemalloc.stop()
    assert env.execute(TARGETS, "identity", 1) == 1


def test_the_protocol_page_lists_every_message_and_field():
    page = (ROOT / "docs" / "maintainers" / "protocol.md").read_text("utf-8")
    table = page.partition("## Messages")[2].partition("\n## ")[0].replace("\\|", "¦")
    rows = [
        [cell.strip() for cell in line.split("|")[1:5]] for line in table.splitlines() if line[2:3].isdigit()
    ]
    assert rows == [
        [
            str(kind),
            f"`{message.__name__}`",
            message.__doc__.split()[-1].rstrip("."),
            ", ".join(
                f"`{name}: {text.replace('|', '¦')}`" for name, text in protocol.field_types(message).items()
            ),
        ]
        for kind, message in enumerate(MESSAGES)
    ]
    assert f"version {protocol.VERSION}" in page
    assert f"{HEADER_BYTES} bytes" in page
