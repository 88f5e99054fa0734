"""Bare servers for a station to face."""

import re
from contextlib import asynccontextmanager

import anyio
from websockets.utils import accept_key

from ocppj import Backoff, Station, StationState
from tests.support.network import Wire, tcp_server, ws_frame
from tests.support.parties import echo, until

UPGRADE = "Upgrade: WebSocket\r\nConnection: keep-alive, upgrade\r\n"


AGREED = "Sec-WebSocket-Protocol: ocpp1.6\r\n"


DEFLATE = AGREED + "Sec-WebSocket-Extensions: permessage-deflate\r\n"


def from_server(data, *arguments, **options):
    return ws_frame(data, *arguments, masked=False, **options)


@asynccontextmanager
async def facing(headers=AGREED, accept=accept_key, upgrade=UPGRADE, early=b"", **options):
    """A station, and the server's end of its connection."""
    wires = []

    async def shake_hands(reader, writer):
        key = re.search(r"sec-websocket-key: (\S+)", (await reader.readuntil(b"\r\n\r\n")).decode(), re.I)[1]
        answer = f"HTTP/1.1 101 OK\r\n{upgrade}Sec-WebSocket-Accept: {accept(key)}\r\n{headers}\r\n"
        writer.write(answer.encode() + early)
        wires.append(Wire(reader, writer))
        await anyio.sleep_forever()

    async with (
        tcp_server(shake_hands) as port,
        Station(f"ws://127.0.0.1:{port}", "CP1", echo(side="Station"), backoff=Backoff(3600), **options) as station,
    ):
        await until(lambda: wires)
        yield station, wires[0]
        wires[0].writer.transport.abort()


async def why_it_ended(station):
    await station.wait_for(StationState.WAITING, timeout=20)
    return str(station.last_failure)
