"""Real servers and clients on loopback."""

import asyncio
import random
import socket
import zlib
from contextlib import asynccontextmanager, suppress
from functools import partial
from itertools import cycle
from pathlib import Path

import anyio
import uvicorn
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from ocppj.session.tasks import task_group
from tests.support.parties import until


@asynccontextmanager
async def serving(server, host="built-in", *, port=0, tls=None, **options):
    """Yields the endpoint's URL."""
    if host == "asgi":
        async with serving_app(server.asgi, ws_per_message_deflate=options.get("compression", True)) as port:
            yield f"ws://127.0.0.1:{port}/ocpp"
        return
    async with task_group() as tasks:
        port = await tasks.start(partial(server.serve, "127.0.0.1", port, tls=tls, **options))
        yield f"{'wss' if tls else 'ws'}://127.0.0.1:{port}/ocpp"


@asynccontextmanager
async def serving_app(app, **options):
    options = {"log_config": None, "log_level": "critical", "proxy_headers": False} | options
    server = uvicorn.Server(uvicorn.Config(app, "127.0.0.1", 0, **options))
    task = asyncio.create_task(server.serve())
    try:
        await until(lambda: server.started)
        yield server.servers[0].sockets[0].getsockname()[1]
    finally:
        server.should_exit = True
        await task


def charger(url, identity="CP1", subprotocols=("ocpp1.6",), **options):
    """A client that is not ours."""
    options = {
        "proxy": None,
        "max_size": None,
        "ping_interval": None,
        "open_timeout": 120,
        "close_timeout": 5,
    } | options
    return connect(f"{url}/{identity}", subprotocols=list(subprotocols) or None, **options)


async def refusal(url, identity="CP1", **options):
    try:
        async with charger(url, identity, **options):
            raise AssertionError("admitted")
    except InvalidStatus as error:
        return error.response


async def close_code(websocket):
    with anyio.fail_after(20), suppress(ConnectionClosed):
        raise AssertionError(f"received {await websocket.recv()!r:.100}")
    return websocket.close_code


def port_of(url):
    return int(url.split(":")[2].partition("/")[0])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def upgrade(headers=""):
    return (
        "GET /ocpp/CP1 HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
        "Sec-WebSocket-Version: 13\r\n"
        f"Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Protocol: ocpp1.6\r\n{headers}\r\n"
    ).encode()


def ws_frame(data, opcode=1, *, fin=True, compressed=False, masked=True):
    size, mask = len(data), 0x80 if masked else 0
    if size < 126:
        length = bytes([mask | size])
    else:
        length = bytes([mask | 126]) + size.to_bytes(2) if size < 2**16 else bytes([mask | 127]) + size.to_bytes(8)
    return bytes([fin << 7 | compressed << 6 | opcode]) + length + bytes(4 if masked else 0) + data


def deflated(data, *, is_last=True):
    compressor = zlib.compressobj(wbits=-12)
    packed = compressor.compress(data) + compressor.flush(zlib.Z_SYNC_FLUSH)
    return packed[:-4] if is_last else packed


def ending_in_final_blocks(messages):
    """Compress messages with one history. Every second one ends as RFC 7692 shows in section 7.2.3.4."""
    history = b""
    for number, message in enumerate(messages):
        compressor = zlib.compressobj(wbits=-15, zdict=history)
        packed = compressor.compress(message)
        yield packed + compressor.flush() + b"\0" if number % 2 else packed + compressor.flush(zlib.Z_SYNC_FLUSH)[:-4]
        history += message


class Wire:
    """A TCP connection that does nothing by itself, not even answer pings."""

    def __init__(self, reader, writer):
        self.reader, self.writer = reader, writer
        self.write = writer.write

    async def frame(self):
        with anyio.fail_after(20):
            first, second = await self.reader.readexactly(2)
            size = second & 127
            if size > 125:
                size = int.from_bytes(await self.reader.readexactly(2 if size == 126 else 8))
            mask = await self.reader.readexactly(4) if second & 128 else bytes(4)
            data = await self.reader.readexactly(size)
        return first & 15, bytes(byte ^ mask[index % 4] for index, byte in enumerate(data))

    async def close_code(self):
        opcode, data = await self.frame()
        assert opcode == 8, data
        return int.from_bytes(data[:2])


@asynccontextmanager
async def wire(url, request=None, tls=None):
    reader, writer = await asyncio.open_connection("127.0.0.1", port_of(url), ssl=tls)
    try:
        connection = Wire(reader, writer)
        if request != b"":
            writer.write(request or upgrade())
            connection.response = await reader.readuntil(b"\r\n\r\n")
        yield connection
    finally:
        writer.transport.abort()


@asynccontextmanager
async def tcp_server(serve):
    """Yields the port. `serve(reader, writer)` runs for each connection."""
    tasks = set()

    async def run(reader, writer):
        tasks.add(asyncio.current_task())
        try:
            with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
                await serve(reader, writer)
        finally:
            writer.transport.abort()
            tasks.discard(asyncio.current_task())

    server = await asyncio.start_server(run, "127.0.0.1", 0)
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        server.close()
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, asyncio.sleep(0))


@asynccontextmanager
async def flaky(url, seed, *, cut=0.0, stall=0.0, fragment=0.0, stall_seconds=0.02):
    """A proxy that cuts, stalls and fragments with these chances per read. Yields its URL.

    Given several URLs, it is a load balancer that takes them in turn.
    """
    chance, urls = random.Random(seed), cycle([url] if isinstance(url, str) else url)

    async def pump(reader, writer):
        with suppress(OSError):
            while data := await reader.read(2**16):
                if chance.random() < stall:
                    await asyncio.sleep(stall_seconds)
                if chance.random() < cut:
                    writer.write(data[: chance.randrange(len(data) + 1)])
                    return
                if chance.random() < fragment:
                    middle = chance.randrange(len(data))
                    writer.write(data[:middle])
                    await asyncio.sleep(0.001)
                    data = data[middle:]
                if writer.is_closing():
                    return
                writer.write(data)

    async def serve(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port_of(next(urls)))
        pumps = [asyncio.create_task(pump(reader, far_writer)), asyncio.create_task(pump(far_reader, writer))]
        try:
            await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        finally:
            far_writer.transport.abort()
            for each in pumps:
                each.cancel()

    async with tcp_server(serve) as port:
        yield f"ws://127.0.0.1:{port}/ocpp"


def sockets():
    return len(list(Path("/dev/fd").iterdir()))


async def until_it_listens(port):
    with anyio.fail_after(120):
        while True:
            with suppress(OSError):
                await (await anyio.connect_tcp("127.0.0.1", port)).aclose()
                return
            await anyio.sleep(0.05)
