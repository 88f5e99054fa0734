"""What a caller sees: a station's calls, its outbox, and the hop through a cluster."""

import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.messages import BOOT, METER_VALUES
from benchmarks.processes import broker, ours, running
from benchmarks.report import Effort, Table
from ocppj import Csms, Station, StationState, allow_anyone, v16
from ocppj.cluster import NatsCluster
from ocppj.outbox import Outbox
from ocppj.session.tasks import task_group

READING = v16.MeterValuesRequest.from_json(METER_VALUES.text(1))
RESET = v16.ResetRequest(type=v16.ResetType.SOFT)


class Resettable(v16.ResetHandler):
    async def on_reset(self, request: v16.ResetRequest, context: v16.StationContext) -> v16.ResetResponse:
        return v16.ResetResponse(status=v16.ResetStatus.ACCEPTED)


async def _microseconds(calls: Sequence[Callable[[], Awaitable[object]]], effort: Effort) -> list[float]:
    """For each, the time from one call to the next, as the median of interleaved rounds."""
    rounds: list[list[float]] = [[] for _ in calls]
    for _ in range(effort.rounds):
        for call, times in zip(calls, rounds, strict=True):
            count, started = 0, time.perf_counter()
            while (spent := time.perf_counter() - started) < effort.seconds / 2:
                await call()
                count += 1
            times.append(1e6 * spent / count)
    return list(map(median, rounds))


async def station(effort: Effort) -> Table:
    async with running(ours("fast")) as server:
        url = f"ws://127.0.0.1:{server.port}/ocpp"
        async with (
            Station(url, "CP1", versions=[v16.VERSION], compression=False) as plain,
            Station(url, "CP2", versions=[v16.VERSION]) as compressed,
        ):
            off, on = await _microseconds([partial(each.call, READING) for each in (plain, compressed)], effort)
    rows: list[Sequence[object]] = [["off", 1e6 / off], ["on", 1e6 / on]]
    return Table("One station, one MeterValues after another", ["Compression", "Calls per second"], rows)


async def outbox(effort: Effort) -> Table:
    table = Table("The outbox, in ms per message", ["Queued", "To enqueue", "To deliver"])
    async with running(ours("fast")) as server:
        for count in (effort.crowd // 10, effort.crowd):
            with TemporaryDirectory() as folder:
                url, box = f"ws://127.0.0.1:{server.port}/ocpp", Outbox(Path(folder, "outbox.db"))
                async with Station(url, "CP1", versions=[v16.VERSION], outbox=box) as one:
                    started = time.perf_counter()
                    tickets = [await one.enqueue(READING) for _ in range(count)]
                    queued = time.perf_counter()
                    await one.call(v16.BootNotificationRequest.from_json(BOOT.text(0)))
                    await tickets[-1].response(timeout=600)
                    table.rows.append(
                        [count, 1e3 * (queued - started) / count, 1e3 * (time.perf_counter() - queued) / count]
                    )
    return table


async def cluster(effort: Effort) -> Table:
    """Both nodes and the station share this process, so the difference is all that the hop costs, on both sides."""
    async with broker() as url, NatsCluster(url) as near, NatsCluster(url) as far, task_group() as tasks:
        csms = Csms(versions=[v16.VERSION], authenticate=allow_anyone, cluster=near)
        port = await tasks.start(csms.serve, "127.0.0.1", 0)
        async with Station(f"ws://127.0.0.1:{port}", "CP1", Resettable()) as one:
            await one.wait_for(StationState.CONNECTED, timeout=10)
            await csms.call("CP1", RESET)  # its reply is read once the broker knows of the station
            calls = [partial(csms.call, "CP1", RESET), partial(far.call, "CP1", RESET)]
            local, remote = await _microseconds(calls, effort)
    rows: list[Sequence[object]] = [["on this node", local], ["on another node", remote], ["the hop", remote - local]]
    return Table("A Reset and its reply", ["Station", "µs"], rows)
