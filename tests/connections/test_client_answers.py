"""What a client says of an answer that is not the one it asked for."""

import pytest

from ocppj import Backoff, Station, v16
from tests.connections.test_client import why_it_ended
from tests.support.network import tcp_server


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
