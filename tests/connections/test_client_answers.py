"""What a client makes of unusual answers to its handshake."""

import json
import zlib
from base64 import b64encode
from dataclasses import replace
from random import Random

import pytest

from ocppj import Backoff, LocalController, Station, allow_anyone, v16
from tests.connections.servers import DEFLATE, facing, from_server, why_it_ended
from tests.support.network import refusal, serving, tcp_server
from tests.support.parties import open_csms, transfer_call


async def failure_after(answer):
    """`answer` is given the request, and returns all that the server sends."""

    async def serve(reader, writer):
        writer.write(answer(await reader.readuntil(b"\r\n\r\n")))
        writer.write_eof()
        await reader.read()

    async with tcp_server(serve) as port:
        url = f"ws://127.0.0.1:{port}?token=s3cret"
        async with Station(url, "CP1", versions=[v16.VERSION], backoff=Backoff(3600)) as station:
            return await why_it_ended(station)


@pytest.mark.parametrize("location", [b"https:x", b"http://xn--a/"])
async def test_a_redirect_is_reported_by_its_status_wherever_it_points(location):
    assert "HTTP 302" in await failure_after(lambda _: b"HTTP/1.1 302 Found\r\nLocation: %s\r\n\r\n" % location)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda request: request, "illegal status line"),
        (lambda _: b"HTTP/1.1 302 Found\r\nLocation /CP1?token=s3cret\r\n\r\n", "illegal header line"),
    ],
)
async def test_a_line_that_cannot_be_read_is_not_quoted(answer, cause, caplog):
    failure = await failure_after(answer)
    assert (cause in failure, "s3cret" in failure + caplog.text) == (True, False)


async def test_credentials_that_cannot_be_sent_are_not_quoted(caplog):
    token = b64encode(b"CP1:s3cret").decode()

    def prepare(request):
        return replace(request, headers={**request.headers, "authorization": f"Basic {token}\n"})

    async with serving(open_csms()) as csms:
        async with serving(LocalController(csms, authenticate=allow_anyone, prepare=prepare)) as url:
            assert (await refusal(url)).status_code == 503
    assert ("header value" in caplog.text, token in caplog.text) == (True, False)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"", "without an answer"),
        (b"\x15\x03\x03\x00\x02\x02\x46", "the port needs TLS, so use wss://"),
        (b"SSH-2.0-Server\r\n", "is not HTTP, or was cut short"),
        (b"HTTP/1.1 101 OK\r\nUpgr", "is not HTTP, or was cut short"),
    ],
)
async def test_a_port_that_does_not_answer_in_http(answer, cause):
    assert cause in await failure_after(lambda _: answer)


@pytest.mark.parametrize("side", ["server", "client"])
async def test_the_smallest_compression_window_is_kept_to(side):
    text = Random(0).randbytes(150).hex() * 4  # it repeats just beyond the window
    async with facing(DEFLATE.replace("deflate", f"deflate; {side}_max_window_bits=8")) as (_, server):
        encoder = zlib.compressobj(wbits=-9)
        packed = encoder.compress(transfer_call("a", text).encode()) + encoder.flush(zlib.Z_SYNC_FLUSH)
        server.write(from_server(packed[:-4], compressed=True))
        decoder, rest, reply = zlib.decompressobj(-8 if side == "client" else -15), (await server.frame())[1], b""
        while piece := decoder.decompress(rest, 1):  # byte by byte, so that zlib can refer only to its window
            rest, reply = decoder.unconsumed_tail, reply + piece
    assert json.loads(reply)[2]["data"] == text
