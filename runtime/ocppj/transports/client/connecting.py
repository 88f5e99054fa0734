"""A guard for anyio before 4.16, which leaves a socket open if its connect is cancelled just as it succeeds."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import cache
from importlib.metadata import version
from typing import Final

import anyio

from ocppj.session.tasks import Tasks

PATIENCE: Final = 0.25
"""Seconds for which a connect can hold off a cancellation."""


@cache
def _leaks() -> bool:
    return tuple(map(int, version("anyio").split(".")[:2])) < (4, 16)


@asynccontextmanager
async def until_connected() -> AsyncIterator[Callable[[], None]]:
    """Shields the block for a moment, or until the function that it gives is called."""
    if not _leaks():
        yield lambda: None
        return
    scope = anyio.CancelScope(shield=True)

    def lower() -> None:
        scope.shield = False

    async def lower_soon() -> None:
        await anyio.sleep(PATIENCE)
        lower()

    async with Tasks() as tasks:
        timer = tasks.start(lower_soon)
        try:
            with scope:
                yield lower
        finally:
            timer.cancel()
