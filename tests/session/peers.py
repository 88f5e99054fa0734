"""Peers and marks that the tests of a session share."""

import anyio
import anyio.lowlevel
import pytest

from ocppj import Station, v16
from ocppj.testing import connect_raw
from tests.support.parties import QUICK, RESET, VERSIONS, ask, call, hear, heartbeat, open_csms, outcome, transfer


def station(*handlers, v=v16, **options):
    return Station("ws://test/ocpp", "CP1", *handlers, versions=[v.VERSION], backoff=QUICK, **options)


def raw(csms, v=v16):
    return connect_raw(csms, "CP1", v.VERSION)


async def calls_back(request, context):
    await context.peer.call(RESET)


asyncio_only = pytest.mark.parametrize("anyio_backend", ["asyncio"])


every_version = pytest.mark.parametrize("v", VERSIONS, ids=["1.6", "2.0.1", "2.1"])


async def answered_with(v, template, **options):
    """What a call comes to when the peer answers with this text, and what the peer hears next."""
    csms, results = open_csms(heartbeat(v), **options), []
    async with connect_raw(csms, "CP1", v.VERSION) as socket:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, results, csms.call("CP1", transfer("x", v), message_id="7", timeout=20))
            assert await hear(socket) == [2, "7", "DataTransfer", {"vendorId": "test", "data": "x"}]
            await socket.send(template)
        return results[0], await ask(socket, call("probe", "Heartbeat"))
