"""What a charger costs that deviates in every message."""

import asyncio
import json
import time
import timeit
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from statistics import median
from typing import Any

from benchmarks.load import PATIENCE, Charger, Load, fleet, message
from benchmarks.messages import BOOT, HEARTBEAT, METER_VALUES, Work
from benchmarks.processes import ours, running
from benchmarks.report import Effort, Table
from benchmarks.servers.ours import UNLIMITED
from benchmarks.serving import CALLING, cpu, interleaved
from benchmarks.shapes import WAITS
from ocppj import Tolerance, v16
from ocppj.session.record import Budget, PeerLog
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
        rounds = [list(map(measure, works.values())) for _ in range(2 * effort.rounds)]
        columns.append(list(map(median, zip(*rounds, strict=True))))
    table = Table("Microseconds of CPU for a MeterValues", header)
    table.rows += [[name, cpu(served[name]), *times] for name, *times in zip(works, *columns, strict=True)]
    return table


def _meter_values(sample: str, size: int) -> bytes:
    samples = ",".join([sample] * ((size - 200) // (len(sample) + 1)))
    group = f'{{"timestamp":"2026-01-01T00:00:00Z","sampledValue":[{samples}]}}'
    return message(f'[2,"a","MeterValues",{{"connectorId":1,"meterValue":[{group}]}}]'.encode(), WAITS)


async def large(effort: Effort) -> Table:
    """Another station calls all the while. Its longest wait is how long the event loop was held."""
    table = Table("One large MeterValues", ["Every sample is", "MiB", "Seconds", "Longest wait of another station"])
    for name, sample in SAMPLES.items():
        for size in effort.large:
            frame = _meter_values(sample, size)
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


async def loud(effort: Effort) -> Table:
    """One station sends a valid MeterValues of the largest size again after each reply.

    Other stations send a Heartbeat on a fixed schedule, whether or not the earlier ones have been answered.
    """
    table = Table("One loud station", ["Its budget", "Its messages", "Median wait of the others, ms", "Longest wait"])
    frame, seconds = _meter_values(SAMPLES["valid"], effort.large[-1]), 90 * effort.seconds
    for name, command in (("none", ours("fast")), ("the default", ours("limited"))):
        async with running(command) as server, fleet(server.port, 1 + CALLING, BOOT) as (big, *others):
            waits: list[float] = []
            async with asyncio.timeout(seconds + PATIENCE), asyncio.TaskGroup() as tasks:
                sent = tasks.create_task(_repeat(big, frame, seconds))
                for charger in others:
                    tasks.create_task(_time_heartbeat(charger, waits))
                    await asyncio.sleep(seconds / len(others))
            table.rows.append([name, sent.result(), 1e3 * median(waits), 1e3 * max(waits)])
    return table


async def _repeat(charger: Charger, frame: bytes, seconds: float) -> int:
    count = 0
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while True:
                if not (await asyncio.shield(charger.ask(frame))).startswith(b"[3,"):
                    raise RuntimeError("the loud station was refused")
                count += 1
    return count


async def _time_heartbeat(charger: Charger, waits: list[float]) -> None:
    started = time.perf_counter()
    await charger.ask(message(HEARTBEAT.frame(0), WAITS))
    waits.append(time.perf_counter() - started)


def budget(effort: Effort) -> Table:
    """What the budget adds to a call is too little to show between two servers, so its one step is timed alone."""
    spend, text = Budget(UNLIMITED, PeerLog("CP1")).spend, METER_VALUES.frame(0).decode()
    rounds = timeit.repeat(
        lambda: spend(text, time.monotonic()), timer=time.process_time, number=20_000, repeat=effort.rounds
    )
    return Table("The budget", ["Work", "µs of CPU"], [["Counting one MeterValues", median(rounds) * 1e6 / 20_000]])
