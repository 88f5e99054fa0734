"""What a server spends: CPU per call, and memory per station."""

from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from statistics import median

from benchmarks.load import Load, fleet
from benchmarks.messages import BOOT, HEARTBEAT, INVALID, METER_VALUES, TRANSACTION_EVENT, Work
from benchmarks.processes import COMMANDS, Sample, Server, ours, running
from benchmarks.report import Effort, Table
from benchmarks.shapes import TLS, Shape

CALLING = 100
LOOPS = ("ocppj, default", "ocppj, fast")
RIVALS = {name: command for name, command in COMMANDS.items() if name in (*LOOPS, "ocpp-rpc", "ocpp, tuned")}


async def interleaved(loads: Mapping[str, tuple[Server, Load]], effort: Effort) -> dict[str, list[Sample]]:
    """A round each in turn, so that a change in the machine's speed falls on all alike. The first only warms up."""
    samples: dict[str, list[Sample]] = {name: [] for name in loads}
    for _ in range(effort.rounds + 1):
        for name, (server, load) in loads.items():
            samples[name].append(await server.under(load, effort.seconds))
    return {name: each[1:] for name, each in samples.items()}


def cpu(samples: Sequence[Sample]) -> float:
    return median(each.cpu for each in samples)


async def per_call(work: Work, shape: Shape, commands: Mapping[str, list[str]], effort: Effort) -> dict[str, float]:
    async with AsyncExitStack() as stack:
        loads = {}
        for name, command in commands.items():
            server = await stack.enter_async_context(running(command, shape))
            async with fleet(server.port, 1, BOOT, name="probe", shape=shape) as probe:
                if not (await Load(probe, INVALID, 1, shape).run(0)).failures:
                    raise RuntimeError(f"{name} accepts an invalid payload")
            chargers = await stack.enter_async_context(fleet(server.port, effort.stations, work, shape=shape))
            loads[name] = (server, Load(chargers, work, CALLING, shape))
        return {name: cpu(samples) for name, samples in (await interleaved(loads, effort)).items()}


async def calls(effort: Effort) -> Table:
    results = [await per_call(METER_VALUES, shape, COMMANDS, effort) for shape in effort.shapes]
    rows: list[Sequence[object]] = [[name, *(each[name] for each in results)] for name in COMMANDS]
    return Table(
        "Microseconds of server CPU per MeterValues", ["Server", *(shape.name for shape in effort.shapes)], rows
    )


async def actions(effort: Effort) -> Table:
    works = (HEARTBEAT, TRANSACTION_EVENT)
    results = [await per_call(work, TLS, RIVALS, effort) for work in works]
    rows: list[Sequence[object]] = [[name, *(each[name] for each in results)] for name in RIVALS]
    return Table(f"Microseconds of server CPU per call: {TLS.name}", ["Server", *(work.action for work in works)], rows)


async def telemetry(effort: Effort) -> Table:
    commands = {"off": ours("fast"), "metrics": ours("metrics"), "metrics and every span": ours("traces")}
    results = await per_call(METER_VALUES, TLS, commands, effort)
    return Table(f"MeterValues: {TLS.name}", ["Telemetry", "µs of server CPU"], [*results.items()])


async def memory(effort: Effort) -> Table:
    shapes = [shape for shape in effort.shapes if shape.waits]
    table = Table("KiB of resident memory per idle station", ["Server", *(shape.name for shape in shapes)])
    for name, command in RIVALS.items():
        table.rows.append([name, *[await _per_station(command, shape, effort) for shape in shapes]])
    return table


async def _per_station(command: list[str], shape: Shape, effort: Effort) -> float:
    async with running(command, shape) as server, AsyncExitStack() as stack:
        # In waves, as a fleet that has settled: the peak of one big arrival would be counted as kept.
        for wave in range(1 + effort.stations // CALLING):
            chargers = await stack.enter_async_context(fleet(server.port, CALLING, BOOT, name=f"{wave}-", shape=shape))
            for charger in chargers:  # as every idle station sooner or later exchanges one
                charger.ping()
            load = Load(chargers, METER_VALUES, CALLING, shape)
            for _ in range(5):  # enough to fill a compression window
                await load.run(0)
            if wave == 0:
                before = server.memory
        return (server.memory - before) / effort.stations / 1024


async def arrival(effort: Effort) -> Table:
    """Each round has new servers, since what an arrival costs depends on the heap that it finds."""
    costs: dict[str, list[float]] = {name: [] for name in RIVALS}
    for _ in range((effort.rounds + 5) // 6):
        for name, command in RIVALS.items():
            async with running(command) as server, fleet(server.port, 1, BOOT, name="first"):
                before = server.cpu_seconds
                async with fleet(server.port, effort.crowd, BOOT, at_once=effort.crowd):
                    costs[name].append(1e6 * (server.cpu_seconds - before) / effort.crowd)
    title = f"{effort.crowd:,} stations connect and boot at once"
    return Table(title, ["Server", "µs of CPU for each"], [[name, median(each)] for name, each in costs.items()])


async def crowd(effort: Effort) -> Table:
    header = ["Server", "Stations", "MeterValues, µs of CPU", "p99 latency, ms"]
    table = Table("All stations take turns to call", header)
    for name in LOOPS:
        async with AsyncExitStack() as stack:
            loads = {}
            for count in (effort.crowd // 10, effort.crowd):
                server = await stack.enter_async_context(running(COMMANDS[name]))
                chargers = await stack.enter_async_context(fleet(server.port, count, BOOT, at_once=count))
                loads[f"{count:,}"] = (server, Load(chargers, METER_VALUES, min(count, CALLING)))
            for size, samples in (await interleaved(loads, effort)).items():
                table.rows.append([name, size, cpu(samples), median(each.p99 for each in samples)])
    return table


async def relay(effort: Effort) -> Table:
    async with (
        running(ours("fast")) as csms,
        running(ours("relay", f"ws://127.0.0.1:{csms.port}/ocpp")) as controller,
        fleet(controller.port, CALLING, BOOT) as chargers,
    ):
        samples = await interleaved({"relay": (controller, Load(chargers, METER_VALUES, CALLING))}, effort)
    return Table(
        "The local controller", ["Work", "µs of its CPU"], [["MeterValues and its reply", cpu(samples["relay"])]]
    )
