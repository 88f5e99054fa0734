"""What a server spends: CPU per call, and memory per station."""

import time
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from statistics import median

from benchmarks.load import Load, fleet
from benchmarks.messages import BOOT, HEARTBEAT, INVALID, METER_VALUES, TRANSACTION_EVENT, Work
from benchmarks.processes import COMMANDS, Sample, Server, ours, running
from benchmarks.report import Effort, Table

CALLING = 100
ENGINES = ("ocppj, default", "ocppj, fast")


async def _interleaved(loads: Mapping[str, tuple[Server, Load]], effort: Effort) -> dict[str, list[Sample]]:
    """A round each in turn, so that a change in the machine's speed falls on all alike. The first only warms up."""
    samples: dict[str, list[Sample]] = {name: [] for name in loads}
    for _ in range(effort.rounds + 1):
        for name, (server, load) in loads.items():
            samples[name].append(await server.under(load, effort.seconds))
    return {name: each[1:] for name, each in samples.items()}


def _cpu(samples: Sequence[Sample]) -> float:
    return median(each.cpu for each in samples)


async def _per_call(work: Work, names: Sequence[str], effort: Effort) -> dict[str, float]:
    async with AsyncExitStack() as stack:
        loads = {}
        for name in names:
            server = await stack.enter_async_context(running(COMMANDS[name]))
            async with fleet(server.port, 1, BOOT, name="probe") as probe:
                if not (await Load(probe, INVALID, 1).run(0)).failures:
                    raise RuntimeError(f"{name} accepts an invalid payload")
            chargers = await stack.enter_async_context(fleet(server.port, effort.stations, work))
            loads[name] = (server, Load(chargers[:CALLING], work, CALLING))
        return {name: _cpu(samples) for name, samples in (await _interleaved(loads, effort)).items()}


async def calls(effort: Effort) -> Table:
    works = (METER_VALUES, HEARTBEAT, TRANSACTION_EVENT)
    header = ["Server", *(title for work in works for title in (work.action, "against `ocpp`"))]
    table = Table("Microseconds of server CPU per call", header)
    results = []
    for work in works:
        names = [name for name in COMMANDS if work is METER_VALUES or "awaiting" not in name]
        results.append(await _per_call(work, names, effort))
    for name in COMMANDS:
        cells = [(each[name], f"1/{each['ocpp'] / each[name]:.1f}") if name in each else ("", "") for each in results]
        table.rows.append([name, *(cell for pair in cells for cell in pair)])
    return table


async def memory(effort: Effort) -> Table:
    table = Table("KiB of resident memory per idle station", ["Server", "Plain", "With compression"])
    for name in ENGINES:
        sizes = []
        for compression in (False, True):
            async with running(COMMANDS[name]) as server, AsyncExitStack() as stack:
                # In waves, as a fleet that has settled: the peak of one big arrival would be counted as kept.
                for wave in range(1 + effort.stations // CALLING):
                    await stack.enter_async_context(
                        fleet(server.port, CALLING, BOOT, name=f"CP{wave}-", compression=compression)
                    )
                    if wave == 0:
                        before = server.memory
                sizes.append((server.memory - before) / effort.stations / 1024)
        table.rows.append([name, *sizes])
    return table


async def crowd(effort: Effort) -> Table:
    header = ["Server", "Stations", "Seconds until all had booted", "MeterValues, µs of CPU", "p99 latency, ms"]
    table = Table("Every station connects at once, and all take turns to call", header)
    for name in ENGINES:
        async with AsyncExitStack() as stack:
            loads, seconds = {}, {}
            for count in (effort.crowd // 10, effort.crowd):
                server = await stack.enter_async_context(running(COMMANDS[name]))
                started = time.perf_counter()
                chargers = await stack.enter_async_context(fleet(server.port, count, BOOT))
                seconds[f"{count:,}"] = time.perf_counter() - started
                loads[f"{count:,}"] = (server, Load(chargers, METER_VALUES, CALLING))
            for size, samples in (await _interleaved(loads, effort)).items():
                table.rows.append([name, size, seconds[size], _cpu(samples), median(each.p99 for each in samples)])
    return table


async def relay(effort: Effort) -> Table:
    async with (
        running(ours("fast")) as csms,
        running(ours("relay", f"ws://127.0.0.1:{csms.port}/ocpp")) as controller,
        fleet(controller.port, CALLING, BOOT) as chargers,
    ):
        samples = await _interleaved({"relay": (controller, Load(chargers, METER_VALUES, CALLING))}, effort)
    return Table(
        "The local controller", ["Work", "µs of its CPU"], [["MeterValues and its reply", _cpu(samples["relay"])]]
    )
