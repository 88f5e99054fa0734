import asyncio
from contextlib import AsyncExitStack

import pytest

from ocppj import v16
from ocppj.session.tasks import BURST, pacer_of
from ocppj.testing import connect_raw
from tests.support.parties import call, hear, open_csms


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_crowd_starts_in_order_and_in_few_turns_and_a_lone_request_at_once():
    pacer, started, turns = pacer_of(asyncio.get_running_loop()), [], 0
    for number in range(10_000):
        pacer.run(lambda number=number: started.append(number))
    assert len(started) == BURST
    while len(started) < 10_000:
        await asyncio.sleep(0)
        turns += 1
    assert started == list(range(10_000))
    assert turns < 100
    await asyncio.sleep(0)
    pacer.run(lambda: started.append("alone"))
    assert started[-1] == "alone"


def test_a_crowd_is_answered_on_a_loop_that_anyio_did_not_start():
    async def converse():
        csms = open_csms()
        async with AsyncExitStack() as stack:
            crowd = [await stack.enter_async_context(connect_raw(csms, str(n), v16.VERSION)) for n in range(3 * BURST)]
            for socket in crowd:
                await socket.send(call("h", "Heartbeat"))
            return {(await hear(socket))[0] for socket in crowd}

    assert asyncio.run(converse()) == {3}
