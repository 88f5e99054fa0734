"""WebSocket frames at the edge of RFC 6455 and RFC 7692: the same outcome in the server and in the client."""

import json
import zlib
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocppj import Deviation, Tolerance, v16
from ocppj.cluster import envelopes
from ocppj.model.base import with_deviations
from ocppj.transports.inflation import Inflater, TooBig
from ocppj.transports.server.websocket import _Lengths
from tests.support.logs import only_warning
from tests.support.network import ending_in_final_blocks, serving, upgrade, wire, ws_frame
from tests.support.parties import call, handler, open_csms, transfer_call, until

HEARTBEAT = call("a", "Heartbeat").encode()
NOT_UTF8 = (
    b'[2,"a","StopTransaction",{"transactionId":7,"meterStop":900,"timestamp":"2025-03-04T05:06:07Z","idTag":"AB\xff"}]'
)


def with_length_of(width, data):
    return bytes([0x81, 0x80 | (126 if width == 2 else 127)]) + len(data).to_bytes(width) + bytes(4) + data


@pytest.mark.parametrize(
    ("data", "code", "cause"),
    [
        (b"\r\n", 1002, "opcode"),
        (ws_frame(HEARTBEAT, masked=False), 1002, "mask"),
        (with_length_of(2, HEARTBEAT), 1002, "payload len"),
        (with_length_of(8, HEARTBEAT * 10), 1002, "payload len"),
        (ws_frame(HEARTBEAT, compressed=True), 1002, "reserved bit"),
        (ws_frame(NOT_UTF8), 1007, "not UTF-8 (Tolerance.FRAMING"),
    ],
    ids=["extra CRLF", "unmasked", "long length", "longer length", "reserved bit", "not UTF-8"],
)
@pytest.mark.parametrize("is_first", [True, False])
async def test_a_bad_frame_closes_with_one_warning_and_what_came_before_is_handled(caplog, data, code, cause, is_first):
    handled = []
    csms = open_csms(observer=lambda frame: handled.append(frame.data))
    before = b"" if is_first else ws_frame(b'[3,"unasked",{}]')
    async with serving(csms) as url, wire(url, upgrade() + before + data) as socket:
        assert await socket.close_code() == code
        await until(lambda: "disconnected" in caplog.text)
        caplog.records[:] = [record for record in caplog.records if "unasked" not in record.getMessage()]
        assert cause in (await only_warning(caplog, socket)).getMessage()
    assert len(handled) == (not is_first)


@given(st.lists(st.sampled_from([0, 1, 125, 126, 127, 2**16 - 1, 2**16]), max_size=4), st.data())
def test_lengths_are_followed_however_the_stream_is_cut(sizes, data):
    good = b"".join(ws_frame(b"\xfe" * size) for size in sizes)
    stream, lengths = good + with_length_of(2, b"x"), _Lengths()
    cuts = data.draw(st.sets(st.integers(0, 12) | st.integers(0, len(stream))))
    edges = sorted({0, len(stream), *(min(cut, len(stream)) for cut in cuts)})
    for start, end in pairwise(edges):
        if (fault := lengths.fault_in(stream[start:end])) is not None:
            break
    assert start + fault == max(start, len(good))


async def test_under_framing_text_that_is_not_utf8_is_read_and_its_bytes_are_kept():
    seen = []

    def stop(request, context):
        seen.append((request.id_tag, context.deviations))
        return v16.StopTransactionResponse()

    csms = open_csms(handler(v16.StopTransactionHandler, stop), tolerance=Tolerance.FRAMING)
    async with serving(csms) as url, wire(url) as socket:
        socket.write(ws_frame(NOT_UTF8))
        assert await socket.frame() == (1, b'[3,"a",{}]')
        socket.write(ws_frame(NOT_UTF8, 2))
        assert json.loads((await socket.frame())[1])[0] == 4  # a binary frame could be anything
    assert seen == [("AB\ufffd", (Deviation("", Tolerance.FRAMING, NOT_UTF8),))]


def test_those_bytes_cross_the_cluster():
    response = with_deviations(v16.ResetResponse(status="Accepted"), [Deviation("", Tolerance.FRAMING, NOT_UTF8)])
    assert (
        envelopes.unpack_answer(envelopes.pack_response(response), v16.ResetResponse).deviations == response.deviations
    )


async def test_a_compressed_message_may_end_in_a_final_block():
    offer = upgrade("Sec-WebSocket-Extensions: permessage-deflate\r\n")
    texts = [transfer_call(str(number), "the same words, so that each refers to the last") for number in range(5)]
    async with serving(open_csms()) as url, wire(url, offer) as socket:
        for number, packed in enumerate(ending_in_final_blocks([text.encode() for text in texts])):
            socket.write(ws_frame(packed, compressed=True))
            assert json.loads((await socket.frame())[1])[:2] == [3, str(number)]


@given(st.lists(st.binary(max_size=40).map(lambda text: text * 30), max_size=6), st.integers(1, 50))
def test_inflating_in_pieces_gives_what_was_sent(messages, step):
    inflater = Inflater(15, has_context=True)
    for message, packed in zip(messages, ending_in_final_blocks(messages), strict=True):
        starts = range(0, len(packed), step)
        pieces = [inflater.inflate(packed[at : at + step], at == starts[-1], len(message)) for at in starts]
        assert b"".join(pieces) == message


def test_final_blocks_are_no_way_around_the_bounds():
    block = zlib.compress(b"x" * 100, wbits=-15)
    assert Inflater(15, True).inflate(block * 3 + b"\0", True, 300) == b"x" * 300
    with pytest.raises(TooBig):
        Inflater(15, True).inflate(block * 3 + b"\0", True, 299)
    with pytest.raises(zlib.error, match="too many"):
        Inflater(15, True).inflate(b"\x03\x00" * 2**20, True, 300)
