"""Cancelling an asyncio task that has no cancel scope around it, as such a scope would.

A scope for every call costs a tenth of the call, and only a handler that outlasts its grace time is ever cancelled.
"""

import asyncio
from functools import cache
from importlib import import_module
from typing import Final
from weakref import WeakSet

import anyio

LOOK_SECONDS: Final = 0.01

CANCELLED: Final = WeakSet[asyncio.Task[None]]()
"""The tasks that ocppj has cancelled. In any other, a CancelledError is the application's own failure."""


def is_shielded(task: asyncio.Task[object] | None) -> bool:
    """anyio has no public way to ask this."""
    state = import_module("anyio._backends._asyncio")._task_states.get(task)
    scope = state and state.cancel_scope
    while scope is not None and not scope.shield:
        scope = scope._parent_scope
    return scope is not None


@cache
def can_see_shields() -> bool:
    """Whether `is_shielded` works with this release of anyio. If not, each call gets a scope after all."""
    try:
        with anyio.CancelScope(shield=True), anyio.CancelScope():  # noqa: ASYNC100
            is_seen = is_shielded(asyncio.current_task())
    except (ImportError, AttributeError, TypeError):
        return False
    return is_seen


async def keep_cancelling(task: asyncio.Task[None]) -> None:
    """Until it has ended, whenever it is outside a shield."""
    while not task.done():
        if not is_shielded(task):
            task.cancel()
        await asyncio.wait([task], timeout=LOOK_SECONDS)
