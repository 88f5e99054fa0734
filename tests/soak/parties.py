"""The soak's processes: `node FOLDER NATS_URL` and `stations FOLDER URL LIFE IDENTITY...`.

Each notes what it does in the folder's journal. A line on standard input is a command, and gets a line of JSON back.
"""

import asyncio
import json
import logging
import os
import random
import sys
from contextlib import suppress
from itertools import count
from pathlib import Path
from uuid import uuid4

import anyio
import psutil

from ocppj import Backoff, Limits, OcppError, Station, v16
from ocppj.cluster import NatsCluster
from ocppj.outbox import Outbox
from ocppj.session.tasks import task_group
from tests.support.parties import NOW, boot_request, booting, echo, handler, heartbeat, open_csms, transfer, until

FOLDER = Path(sys.argv[2])
JOURNAL = os.open(FOLDER / "journal", os.O_WRONLY | os.O_APPEND | os.O_CREAT)
LIMITS = Limits(call_timeout=4, handshake_timeout=4)
CHANCE = random.Random(" ".join(sys.argv[4:]))


def note(*fields):
    os.write(JOURNAL, json.dumps(fields).encode() + b"\n")


def say(answer):
    print(json.dumps(answer), flush=True)


async def command():
    return (await anyio.to_thread.run_sync(sys.stdin.readline, abandon_on_cancel=True)).split()


def in_use():
    return len(asyncio.all_tasks()), psutil.Process().num_fds()


async def left_over(before):
    with suppress(TimeoutError):
        await until(lambda: all(now <= then for now, then in zip(in_use(), before, strict=True)), 45)
    return [max(0, now - then) for now, then in zip(in_use(), before, strict=True)]


async def on_start(request, context):
    await anyio.sleep(CHANCE.expovariate(50))
    given = uuid4().int % 2**48  # a new one for a resend too, so that a mix-up shows
    note("handled", context.identity, request.meter_start, "start", request.meter_start, given)
    return v16.StartTransactionResponse(id_tag_info={"status": "Accepted"}, transaction_id=given)


async def on_reading(request, context):
    await anyio.sleep(CHANCE.expovariate(50))
    number, start = (int(sample.value) for sample in request.meter_value[0].sampled_value)
    note("handled", context.identity, number, "reading", start, request.transaction_id)
    return v16.MeterValuesResponse()


async def on_stop(request, context):
    await anyio.sleep(CHANCE.expovariate(50))
    note("handled", context.identity, request.meter_stop, "stop", int(request.id_tag), request.transaction_id)
    return v16.StopTransactionResponse()


async def as_slow_as_told(call, proceed):
    """While the file exists, it says how many times the stations' timeout each of their calls takes."""
    if call.direction == "incoming":
        with suppress(FileNotFoundError):
            await anyio.sleep(float((FOLDER / "slowness").read_text() or 0) * LIMITS.call_timeout)
            note("seen", "calls that the CSMS held up")
    return await proceed(call.request)


async def on_disconnect(connection, reason):
    if "another node" in reason:
        note("seen", "sockets that one node still had when the other took the station")


async def node(url):
    protocols = v16.StartTransactionHandler, v16.MeterValuesHandler, v16.StopTransactionHandler
    handlers = *map(handler, protocols, (on_start, on_reading, on_stop)), booting(), heartbeat()

    async def is_reached(identity):
        with suppress(OcppError):
            await csms.call(identity, transfer(uuid4().hex), timeout=3)
            return True
        return False

    async def keep_calling(identities):
        while True:
            note("called", await is_reached(CHANCE.choice(identities)))
            await anyio.sleep(0.1)

    async def reach(identity, unreached):
        with anyio.move_on_after(30):
            while not await is_reached(identity):
                await anyio.sleep(0.5)
            return
        unreached.append(identity)

    async with NatsCluster(url) as cluster, task_group() as tasks:
        hooks = {"middleware": [as_slow_as_told], "on_disconnect": on_disconnect}
        csms = open_csms(*handlers, cluster=cluster, limits=LIMITS, ping_interval=5, ping_timeout=5, **hooks)
        port = await tasks.start(csms.serve, "127.0.0.1", 0)
        identities = (FOLDER / "identities").read_text().split()
        async with task_group() as calling:
            say(port)
            calling.start_soon(keep_calling, identities)
            await command()
        unreached = []
        async with anyio.create_task_group() as reaching:
            for identity in identities:
                reaching.start_soon(reach, identity, unreached)
        say(unreached)
        await command()  # the stations have gone
        with suppress(TimeoutError):
            await until(lambda: not csms.connections, 45)
        held = [*csms.connections, *cluster._member._held, *csms._server.records._borrowed]
        await anyio.sleep(2)
        say(
            {"stations": held, "subscriptions": len(cluster._broker._connection.client._subs) - 3}
        )  # news, and two for replies
        await csms.shutdown()


async def play(station, life, is_over):
    async def put(request):
        await station.enqueue(request, transaction=str(start))
        note("enqueued", station.identity, number)
        await anyio.sleep(CHANCE.uniform(0, 4))

    numbers = count(life * 10**6)
    while not is_over.is_set():
        start = number = next(numbers)
        await put(v16.StartTransactionRequest(connector_id=1, id_tag="A", meter_start=start, timestamp=NOW))
        for _ in range(CHANCE.randrange(3)):
            number = next(numbers)
            samples = [{"value": str(number)}, {"value": str(start)}]
            await put(
                v16.MeterValuesRequest(connector_id=1, meter_value=[{"timestamp": NOW, "sampled_value": samples}])
            )
        number = next(numbers)
        await put(v16.StopTransactionRequest(transaction_id=0, meter_stop=number, id_tag=str(start), timestamp=NOW))


async def stations(url, life, *identities):
    is_over, outboxes, finished = (
        anyio.Event(),
        [Outbox(FOLDER / f"{each}.db", retry_interval=0.5) for each in identities],
        [],
    )

    async def on_call(request, context):
        note("received", request.data)

    async def boot(station):
        while True:
            with suppress(OcppError):
                return await station.call(boot_request())

    async def call_beside_the_outbox(station):
        while not is_over.is_set():
            with suppress(OcppError):
                await station.call(v16.HeartbeatRequest())
                note("seen", "calls beside an outbox that were answered")
            await anyio.sleep(CHANCE.uniform(0, 1))

    async def run(identity, outbox):
        options = {"backoff": Backoff(0.2, 0.5, 2), "limits": LIMITS, "ping_interval": 5, "ping_timeout": 5}
        async with Station(url, identity, echo(side="Station", before=on_call), outbox=outbox, **options) as station:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(boot, station)
                for _ in range(2 if identity in identities[::4] else 0):
                    tasks.start_soon(call_beside_the_outbox, station)
                await play(station, int(life), is_over)
            while await outbox.waiting():
                await anyio.sleep(0.2)
            finished.append(identity)
            await anyio.sleep_forever()

    async with task_group() as tasks:
        for identity, outbox in zip(identities, outboxes, strict=True):
            tasks.start_soon(run, identity, outbox)
        say("started")
        await command()
        is_over.set()
        with suppress(TimeoutError):
            await until(lambda: len(finished) == len(identities), 180)
        aside = [f"{each.action}: {each.reason}" for outbox in outboxes for each in await outbox.set_aside()]
        say({"stuck": sorted({*identities} - {*finished}), "set aside": aside})
        await command()


async def main():
    logging.basicConfig(filename=FOLDER / "log", format=f"%(asctime)s {sys.argv[1]} %(levelname)s %(message)s")
    await anyio.to_thread.run_sync(int)  # anyio's own task and descriptors are not ours to count
    before = in_use()
    await {"node": node, "stations": stations}[sys.argv[1]](*sys.argv[3:])
    say(await left_over(before))


anyio.run(main)
