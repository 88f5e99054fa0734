"""Making the clock jump ahead, in tests that use real sockets or threads and so cannot have a virtual one."""

import asyncio
import random
import time

import pytest
import trio

LONGEST_STALL = 1.5
ALL_STALLS = 3.0
"""Seconds in one test. A time limit that must not be reached is longer than this."""


def pytest_addoption(parser):
    parser.addoption("--stall", metavar="SEED", help="find the tests that would fail on a busy machine")


def _put_ahead(monkeypatch, seconds):
    system = trio._core._run.SystemClock
    monotonic, current_time = time.monotonic, system.current_time
    monkeypatch.setattr(time, "monotonic", lambda: monotonic() + seconds())
    monkeypatch.setattr(system, "current_time", lambda self: current_time(self) + seconds())


@pytest.fixture
def skip(monkeypatch):
    """`await skip(seconds)` lets a long timeout run out at the chosen moment. A short one could run out at any."""
    jumps = []
    _put_ahead(monkeypatch, lambda: sum(jumps))

    async def jump(seconds):
        jumps.append(seconds)
        await asyncio.sleep(0.001)  # timers that are due go first

    return jump


@pytest.fixture(autouse=True)
def stalls(request, monkeypatch):
    """With `--stall`, the clock jumps at random. That is all that a process sees of having been held up."""
    if (seed := request.config.getoption("stall")) is None:
        return
    chance, lost = random.Random(f"{seed} {request.node.nodeid}"), 0.0
    rate, shortest = 10 ** chance.uniform(-2.5, -0.5), 10 ** chance.uniform(-2.5, 0)

    def seconds():
        nonlocal lost
        if chance.random() < rate:
            lost = min(ALL_STALLS, lost + min(LONGEST_STALL, shortest * chance.uniform(1, 3)))
        return lost

    _put_ahead(monkeypatch, seconds)
