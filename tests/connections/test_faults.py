"""Traffic through a proxy that cuts, stalls and fragments."""

import gc
import itertools
from collections import Counter

import anyio
import pytest

from ocppj import Backoff, CallTimeout, ConnectionLost, Limits, NotConnected, Station
from ocppj.session.session import Session
from tests.support.network import flaky, serving, sockets
from tests.support.parties import echo, open_csms, transfer, until

RECONNECTS = 300
OUTCOMES = {"reply", CallTimeout, ConnectionLost, NotConnected}


@pytest.mark.slow
async def test_each_call_ends_in_its_own_reply_or_a_typed_error_and_nothing_is_left(host):
    connections, outcomes, numbers = [], Counter(), itertools.count()

    timeouts = itertools.cycle([0.1, 0.1, 5])

    async def count(connection):
        connections.append(connection.identity)

    async def sometimes_wait(request, context):
        if int(request.data.partition(" ")[0]) % 2:
            await anyio.sleep(0.001)

    async def keep_calling(call):
        while len(connections) < RECONNECTS or set(outcomes) != OUTCOMES:
            text = f"{next(numbers)} {'x' * 300}"
            try:
                # The short ones time out in a stall, and the long ones get through on a busy machine too.
                assert (await call(transfer(text), timeout=next(timeouts))).data == text
                outcomes["reply"] += 1
            except (CallTimeout, ConnectionLost, NotConnected) as error:
                outcomes[type(error)] += 1
                await anyio.sleep(0.005)

    async def play(url, identity):
        handlers = echo(side="Station", before=sometimes_wait)
        async with (
            Station(url, identity, handlers, backoff=Backoff(0, 0.002, 0), limits=Limits(close_timeout=0.2)) as station,
            anyio.create_task_group() as callers,
        ):
            for _ in range(2):
                callers.start_soon(keep_calling, station.call)
                callers.start_soon(keep_calling, lambda request, timeout: csms.call(identity, request, timeout=timeout))

    csms = open_csms(echo(before=sometimes_wait), on_connect=count)
    async with serving(csms, host) as url:
        gc.collect()
        tasks_before, sockets_before = len(anyio.get_running_tasks()), sockets()
        with anyio.fail_after(250):
            async with flaky(url, seed=1, cut=0.1, stall=0.01, fragment=0.2, stall_seconds=0.15) as through:
                async with anyio.create_task_group() as stations:
                    for number in range(10):
                        stations.start_soon(play, through, f"CP{number}")
        await until(lambda: len(anyio.get_running_tasks()) <= tasks_before and sockets() <= sockets_before)
        assert not (csms.connections or csms._server.connections or csms._server.records._borrowed)
        gc.collect()
        assert not [
            each for each in gc.get_objects() if type(each) is Session and each.channel.endpoint is csms._endpoint
        ]
