"""A timeout that is set, if at all, while its block is running.

ASGI needs one around every send and receive. On asyncio, anyio's cancel scopes would be a quarter of a call's cost.
"""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Protocol, TypeAlias

import anyio


class Alarm(Protocol):
    def reschedule(self, when: float, /) -> None:
        """At this `anyio.current_time`, end the block with `TimeoutError`. Only while it runs, and only once."""


NewAlarm: TypeAlias = Callable[[], AbstractAsyncContextManager[Alarm]]


def alarms() -> NewAlarm:
    """The cheapest kind for the running event loop."""
    return partial(asyncio.Timeout, None) if anyio.get_cancelled_exc_class() is asyncio.CancelledError else _portable


@dataclass(frozen=True, slots=True)
class _ScopeAlarm:
    scope: anyio.CancelScope

    def reschedule(self, when: float, /) -> None:
        self.scope.deadline = when


@asynccontextmanager
async def _portable() -> AsyncIterator[Alarm]:
    with anyio.fail_after(None) as scope:
        yield _ScopeAlarm(scope)
