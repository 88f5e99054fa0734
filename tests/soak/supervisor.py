"""Starts the soak's processes, breaks things, and then lets them recover."""

import asyncio
import json
import random
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress

import anyio

from tests.soak.verdict import judge
from tests.support.broker import Broker
from tests.support.network import tcp_server
from tests.support.places import ROOT

STATION_PROCESSES = 4
CUT, DEAD, HALF_OPEN = LINK_FAULTS = "were cut", "went dead", "were left half open"
SLOW = "slow"


class Party:
    """A process that can be started again."""

    def __init__(self, folder, kind, *arguments):
        self.kind, self._folder, self._arguments, self._life, self.process = kind, folder, arguments, 0, None

    async def start(self):
        self._life += 1
        first, *rest = self._arguments
        arguments = [first, str(self._life), *rest] if self.kind == "stations" else [first]
        with (self._folder / "log").open("a") as log:
            self.process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-m", "tests.soak.parties", self.kind, self._folder, *arguments),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                cwd=ROOT,
            )
        self.greeting = await self.answer()

    async def stop(self):
        if self.process is not None:
            with suppress(ProcessLookupError):
                self.process.kill()
            await self.process.communicate()
            self.process = None

    def go_on(self):
        self.process.stdin.write(b"\n")

    async def answer(self):
        with anyio.fail_after(240):
            line = await self.process.stdout.readline()
        if not line:
            raise RuntimeError(f"a {self.kind} process has died:\n{(self._folder / 'log').read_text()[-3000:]}")
        return json.loads(line)


class Balancer:
    """Sends each connection to either node. A link can be cut, go dead at both ends, or be left half open."""

    def __init__(self, nodes, chance):
        self._nodes, self._chance, self.links = nodes, chance, {}

    async def serve(self, reader, writer):
        async def pump(source, sink):
            with suppress(OSError):
                while data := await source.read(2**16):
                    if self.links.get(writer) and not sink.is_closing():
                        sink.write(data)

        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self._chance.choice(self._nodes).greeting)
        self.links[writer] = True
        pumps = [asyncio.create_task(pump(reader, far_writer)), asyncio.create_task(pump(far_reader, writer))]
        try:
            await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
            if not self.links.pop(writer):
                await asyncio.wait(pumps, timeout=20)  # the other end learns nothing, and must find out by itself
        finally:
            far_writer.transport.abort()
            for each in pumps:
                each.cancel()

    def cut(self, how):
        for writer in self._chance.sample(list(self.links), (len(self.links) + 4) // 5):
            if how != CUT:
                self.links[writer] = False
            if how != DEAD:  # the station connects again at once, to either node
                writer.transport.abort()


async def break_things(folder, parties, broker, balancer, seconds, chance):
    counts, busy, end = Counter(), set(), anyio.current_time() + seconds

    async def disturb(victim, is_killed, pause):
        if is_killed and victim is broker:
            broker.stop()
            await anyio.sleep(pause)
            await anyio.to_thread.run_sync(broker.start)
        elif is_killed:
            await victim.stop()
            await anyio.sleep(pause)
            await victim.start()
        else:
            victim.process.send_signal(signal.SIGSTOP)
            await anyio.sleep(pause)
            victim.process.send_signal(signal.SIGCONT)
        busy.discard(victim)

    async def slow_down():
        for timeouts in (0.9, 1.5):
            (folder / "slowness").write_text(str(timeouts))
            await anyio.sleep(min(seconds / 8, 15))
        (folder / "slowness").unlink()
        busy.discard(SLOW)

    def victims():
        """Each at least once, however short the soak."""
        deck = [*parties, broker, broker, *LINK_FAULTS, SLOW]
        yield from chance.sample(deck, len(deck))
        while anyio.current_time() < end:
            yield chance.choice(deck)

    async with anyio.create_task_group() as tasks:
        for victim in victims():
            await anyio.sleep(chance.uniform(0, min(5, seconds / 8)))
            is_hard, pause = chance.random() < 0.5, chance.uniform(0, min(seconds / 4, chance.choice([2, 2, 6, 18])))
            if victim in LINK_FAULTS:
                balancer.cut(victim)
                counts[f"times that a fifth of the links {victim}"] += 1
            elif victim not in busy:
                busy.add(victim)
                if victim == SLOW:
                    tasks.start_soon(slow_down)
                    counts["times that the CSMS answered just within the timeout, and then after it"] += 1
                else:
                    tasks.start_soon(disturb, victim, is_hard, pause)
                    counts[f"{'kills' if is_hard else 'pauses'} of {getattr(victim, 'kind', 'broker')}"] += 1
    return counts


async def ask_all(parties):
    for party in parties:
        party.go_on()
    return [await party.answer() for party in parties]


async def soak(folder, stations, seconds, seed):
    """What happened, by count, and each promise that was broken."""
    identities = [f"CP{number}" for number in range(stations)]
    (folder / "identities").write_text(" ".join(identities))
    with Broker() as broker:
        nodes = [Party(folder, "node", broker.url) for _ in range(2)]
        balancer = Balancer(nodes, random.Random(seed))
        async with tcp_server(balancer.serve) as port:
            url = f"ws://127.0.0.1:{port}"
            fleets = [
                Party(folder, "stations", url, *identities[n::STATION_PROCESSES]) for n in range(STATION_PROCESSES)
            ]
            try:
                for party in (*nodes, *fleets):
                    await party.start()
                counts = await break_things(folder, [*nodes, *fleets], broker, balancer, seconds, random.Random(seed))
                faults = [f"{what}: {which}" for each in await ask_all(fleets) for what, which in each.items() if which]
                faults += [f"cannot be called: {each}" for each in await ask_all(nodes) if each]
                left = await ask_all(fleets)
                faults += [f"a node still has {n}: {v}" for each in await ask_all(nodes) for n, v in each.items() if v]
                left += [await node.answer() for node in nodes]
                faults += [f"{tasks} tasks and {files} descriptors are left" for tasks, files in left if tasks or files]
            finally:
                with anyio.CancelScope(shield=True):
                    for party in (*nodes, *fleets):
                        await party.stop()
    faults += [f"logged: {line}" for line in (folder / "log").read_text().splitlines() if " ERROR " in line]
    found, broken = judge(map(json.loads, (folder / "journal").read_text().splitlines()))
    return counts + found, faults + broken
