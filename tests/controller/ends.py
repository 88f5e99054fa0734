"""A local controller between two raw sockets."""

from contextlib import asynccontextmanager

from websockets.asyncio.server import serve

from ocppj import LocalController, allow_anyone, v16
from tests.support.network import charger, serving
from tests.support.parties import until

ACCEPTED = '[3,"%s",{"status":"Accepted"}]'


def controller_for(url, **options):
    return LocalController(url, **{"authenticate": allow_anyone} | options)


@asynccontextmanager
async def between_raw_ends(v=v16, **options):
    """The station's socket, the controller and the CSMS's socket."""
    upstream = []

    async def keep(socket):
        upstream.append(socket)
        await socket.wait_closed()

    async with serve(keep, "127.0.0.1", 0, ping_interval=None, subprotocols=[v.VERSION.subprotocol]) as server:
        controller = controller_for(f"ws://127.0.0.1:{server.sockets[0].getsockname()[1]}/ocpp", **options)
        async with serving(controller) as url, charger(url, subprotocols=[v.VERSION.subprotocol]) as station:
            await until(lambda: upstream)
            yield station, controller, upstream[0]


async def assert_next_is_a_marker(sender, receiver):
    await sender.send("marker")
    assert await receiver.recv() == "marker"
