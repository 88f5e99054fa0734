"""Nodes, and chargers on them."""

from contextlib import asynccontextmanager

import anyio

from ocppj import v16
from ocppj.cluster import NatsCluster
from ocppj.testing import connect_raw
from tests.support.parties import RESET, ask, call, hear, open_csms, outcome
from tests.support.processes import line_from, python


@asynccontextmanager
async def node(broker, *handlers, **options):
    async with NatsCluster(broker.url) as cluster:
        yield open_csms(*handlers, cluster=cluster, **options), cluster


@asynccontextmanager
async def running(kind, broker, ahead=0, **options):
    async with python("-m", "tests.cluster.node", kind, broker.url, ahead, **options) as child:
        yield f"{'ws' if kind == 'csms' else 'http'}://127.0.0.1:{await line_from(child)}"


@asynccontextmanager
async def charger_on(csms, identity="CP1"):
    async with connect_raw(csms, identity, v16.VERSION) as socket:
        await ask(socket, call("routable once this is answered", "Heartbeat"))
        yield socket


async def answered(caller, socket, reply, request=RESET, identity="CP1"):
    results = []
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(outcome, results, caller.call(identity, request, message_id="m"))
        assert (await hear(socket))[1] == "m"
        await (socket.send(reply) if reply else socket.close())
    return results[0]


ACCEPTED = '[3,"m",{"status":"Accepted"}]'
