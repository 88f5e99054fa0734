import asyncio

import pytest

from ocppj.session.tasks import BURST, pacer_of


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
