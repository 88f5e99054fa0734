"""Starting a server, and reading what it has used."""

import asyncio
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.load import PATIENCE, Load
from benchmarks.shapes import WAITS, Shape

ROOT = Path(__file__).parents[1]
HAS_NODE = shutil.which("node") is not None and (ROOT / "node_modules" / "ocpp-rpc").is_dir()


def ours(*arguments: str) -> list[str]:
    return [sys.executable, "-m", "benchmarks.servers.ours", *arguments]


COMMANDS = {
    "ocppj, fast": ours("fast"),
    "ocppj, default": ours("default"),
    "ocppj, uvicorn": ours("uvicorn"),
    **({"ocpp-rpc": ["node", "benchmarks/servers/node.js"]} if HAS_NODE else {}),
    "ocpp, tuned": [sys.executable, "-m", "benchmarks.servers.pypi", "tuned"],
    "ocpp": [sys.executable, "-m", "benchmarks.servers.pypi"],
}


@dataclass(frozen=True)
class Sample:
    cpu: float
    """Microseconds of the server's CPU time per call."""
    p99: float
    """Milliseconds."""


@dataclass(frozen=True)
class Server:
    port: int
    process: psutil.Process

    @property
    def memory(self) -> int:
        return self.process.memory_info().rss

    @property
    def cpu_seconds(self) -> float:
        """User and system time of all its threads."""
        return sum(self.process.cpu_times()[:2])

    async def under(self, load: Load, seconds: float) -> Sample:
        """A failed call spoils the run."""
        before = self.cpu_seconds
        outcome = await load.run(seconds)
        used, latencies = self.cpu_seconds - before, sorted(outcome.latencies)
        if outcome.failures:
            raise RuntimeError(f"{outcome.failures} of {len(latencies)} replies were not a CALLRESULT")
        return Sample(1e6 * used / len(latencies), 1e3 * latencies[int(0.99 * len(latencies))])


@asynccontextmanager
async def running(command: list[str], shape: Shape = WAITS) -> AsyncIterator[Server]:
    with shape.environment() as settings:
        async with _child(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, **settings) as child:
            yield Server(await _port(child.stdout, rb"^(\d+)$", command), psutil.Process(child.pid))


@asynccontextmanager
async def broker() -> AsyncIterator[str]:
    """Yields the URL of a NATS server."""
    command = [str(Path(sysconfig.get_path("scripts"), "nats-server")), "--addr=127.0.0.1", "--port=-1"]
    async with _child(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as child:
        port = await _port(child.stderr, rb"client connections on 127\.0\.0\.1:(\d+)", command)
        yield f"nats://127.0.0.1:{port}"


@asynccontextmanager
async def _child(
    command: list[str], *, stdout: int, stderr: int, **settings: str
) -> AsyncIterator[asyncio.subprocess.Process]:
    child = await asyncio.create_subprocess_exec(
        *command, stdout=stdout, stderr=stderr, cwd=ROOT, env=os.environ | settings
    )
    try:
        yield child
    finally:
        if child.returncode is None:
            child.kill()
        await child.communicate()


async def _port(output: asyncio.StreamReader | None, pattern: bytes, command: list[str]) -> int:
    assert output is not None
    async with asyncio.timeout(PATIENCE):
        async for line in output:
            if found := re.search(pattern, line):
                return int(found[1])
    raise RuntimeError(f"this ended before it listened; run it to see why: {' '.join(command)}")
