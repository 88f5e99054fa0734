"""Cancelling an asyncio task that has no cancel scope around it, by putting it into one.

A scope for every call costs a tenth of the call, and only a handler that outlasts its grace time is ever cancelled.
`Task.cancel` will not do: it breaks into a shield, and whoever looks for a moment between two shields can miss it.
"""

import asyncio
from functools import cache
from importlib import import_module
from typing import Any, Final
from weakref import WeakSet

import anyio

_BACKEND: Final = "anyio._backends._asyncio"

CANCELLED: Final = WeakSet[asyncio.Task[None]]()
"""The tasks that ocppj has cancelled. In any other, a CancelledError is the application's own failure."""


def _adopt(task: asyncio.Task[None], scope: Any) -> None:
    """Make `scope` the task's outermost one, as a task group's is for its children."""
    backend = import_module(_BACKEND)
    state = backend._task_states.setdefault(task, backend.TaskState(None, None))
    outermost = state.cancel_scope
    if outermost is None:
        state.cancel_scope = scope
        scope._tasks.add(task)
    else:
        while outermost._parent_scope is not None:
            outermost = outermost._parent_scope
        outermost._parent_scope = scope
        scope._child_scopes.add(outermost)
    task.add_done_callback(scope._tasks.discard)


@cache
def can_adopt() -> bool:
    """Whether this release of anyio keeps its scopes as `_adopt` expects. If not, each call gets a scope after all."""
    task = asyncio.current_task()
    try:
        backend = import_module(_BACKEND)
        with backend.CancelScope() as outer, backend.CancelScope() as inner:
            return (
                backend.TaskState(None, None).cancel_scope is None
                and backend._task_states[task].cancel_scope is inner
                and inner._parent_scope is outer
                and (outer._child_scopes, outer._tasks, inner._tasks) == ({inner}, set(), {task})
            )
    except (ImportError, AttributeError, KeyError, TypeError):
        return False


async def cancel_and_wait(task: asyncio.Task[None]) -> None:
    with anyio.CancelScope() as scope:
        _adopt(task, scope)
        scope.cancel()
        with anyio.CancelScope(shield=True):
            await asyncio.wait([task])
