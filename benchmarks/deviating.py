"""What a charger costs that deviates in every message."""

import asyncio
import json
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from statistics import median
from typing import Any

from benchmarks.load import PATIENCE, Load, fleet, message
from benchmarks.messages import BOOT, HEARTBEAT, METER_VALUES, Work
from benchmarks.processes import ours, running
from benchmarks.report import Effort, Table
from benchmarks.serving import CALLING, cpu, interleaved
from benchmarks.shapes import WAITS
from ocppj import Tolerance, v16
from ocppj.wire.codec import Codec, ReadOptions

Change = Callable[[Any], object]  # Any: a parsed payload, which it changes in place


def _in_samples(change: Change) -> Change:
    return lambda group: list(map(change, group["sampledValue"]))


CHANGES: dict[str, Change] = {
    "valid": lambda _: None,
    "a timestamp with no zone": lambda group: group.update(timestamp=group["timestamp"][:19]),
    "a number for each value": _in_samples(lambda sample: sample.update(value=float(sample["value"]))),
    "a null in each sample": _in_samples(lambda sample: sample.update(location=None)),
    "an unknown property in each": _in_samples(lambda sample: sample.update(meter=1)),
    "an enum in lower case in each": _in_samples(lambda sample: sample.update(context="sample.periodic")),
    "an unknown enum value in each": _in_samples(lambda sample: sample.update(context="Sample.Other")),
}
SAMPLES = {"valid": '{"value":"1"}', "a deviation": '{"value":1}', "a fault": '{"value":null}'}


def _changed(change: Change, number: int) -> object:
    payload = json.loads(METER_VALUES.text(number))
    change(payload["meterValue"][0])
    return payload


def _reading(work: Work) -> float:
    """As a connection does. It remembers that its station deviates, and so skips the strict try of `from_json`."""
    codec, text = Codec(v16.VERSION, ReadOptions(Tolerance.ALL)), work.frame(1).decode()
    started = time.process_time()
    for _ in range(200):
        frame = codec.frame(text)
        if codec.read_valid(frame, v16.MeterValuesRequest) is None:
            codec.read(frame, v16.MeterValuesRequest)
    return (time.process_time() - started) * 1e6 / 200


def _from_json(work: Work) -> float:
    text, started = work.text(1), time.process_time()
    for _ in range(200):
        v16.MeterValuesRequest.from_json(text, tolerance=Tolerance.ALL)
    return (time.process_time() - started) * 1e6 / 200


async def tolerated(effort: Effort) -> Table:
    works = {name: Work("ocpp1.6", "MeterValues", partial(_changed, change)) for name, change in CHANGES.items()}
    async with running(ours("fast")) as server, AsyncExitStack() as stack:
        loads = {}
        for index, (name, work) in enumerate(works.items()):
            chargers = await stack.enter_async_context(fleet(server.port, CALLING, work, name=f"CP{index}-"))
            loads[name] = (server, Load(chargers, work, CALLING))
        served = await interleaved(loads, effort)
    header = ["It has", "A whole call", "Reading the frame", "`from_json`"]
    columns = []
    for measure in (_reading, _from_json):
        rounds = [list(map(measure, works.values())) for _ in range(3 * effort.rounds)]
        columns.append(list(map(median, zip(*rounds, strict=True))))
    table = Table("Microseconds of CPU for a MeterValues", header)
    table.rows += [[name, cpu(served[name]), *times] for name, *times in zip(works, *columns, strict=True)]
    return table


async def large(effort: Effort) -> Table:
    """Another station calls all the while. Its longest wait is how long the event loop was held."""
    table = Table("One large MeterValues", ["Every sample is", "MiB", "Seconds", "Longest wait of another station"])
    for name, sample in SAMPLES.items():
        for size in effort.large:
            samples = ",".join([sample] * ((size - 200) // (len(sample) + 1)))
            group = f'{{"timestamp":"2026-01-01T00:00:00Z","sampledValue":[{samples}]}}'
            frame = message(f'[2,"a","MeterValues",{{"connectorId":1,"meterValue":[{group}]}}]'.encode(), WAITS)
            async with running(ours("fast")) as server, fleet(server.port, 2, BOOT) as (big, other):
                load, waits = Load([other], HEARTBEAT, 1), []
                await big.ask(message(METER_VALUES.frame(0), WAITS))
                started, reply = time.perf_counter(), asyncio.create_task(big.ask(frame))
                async with asyncio.timeout(PATIENCE):
                    while not reply.done():
                        waits += (await load.run(0.01)).latencies
                seconds = time.perf_counter() - started
                waits += (await load.run(0.05)).latencies  # freeing the message holds the loop too
                if reply.result().startswith(b"[3,") == (name == "a fault"):
                    raise RuntimeError(f"the wrong answer to {name}")
                table.rows.append([name, size / 2**20, seconds, max(waits)])
    return table
