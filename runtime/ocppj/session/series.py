"""Tasks that run one after another, as the calls of one connection do.

A cancel scope for each would cost a tenth of a call. So on asyncio they share one, as the children of a task group do.
"""

import asyncio
from collections.abc import Callable, Coroutine
from functools import cache, partial
from importlib import import_module
from typing import Any, Final, TypeAlias

import anyio

from ocppj.session.tasks import Tasks, is_asyncio

_BACKEND: Final = "anyio._backends._asyncio"
_Work: TypeAlias = Callable[[], Coroutine[object, object, None]]


class Series:
    """Its owner waits for the task that is running, or else cancels it, before the group is left."""

    __slots__ = ("_tasks", "running")

    def __init__(self, tasks: Tasks) -> None:
        self._tasks = tasks
        self.running: Any = None  # Any: its cancel scope here, and the task itself in the subclass

    def start(self, work: _Work) -> None:
        self.running = self._tasks.start(work)

    def finish(self) -> None:
        """The last thing that a task does."""
        self.running = None

    def cancel(self) -> None:
        """Cancel the task that is running. No other may be started afterwards."""
        self.running.cancel()


class _SharingSeries(Series):
    __slots__ = ("_loop", "_scope", "_state", "_states")
    running: asyncio.Task[None] | None

    def __init__(self, tasks: Tasks) -> None:
        super().__init__(tasks)
        backend = import_module(_BACKEND)
        self._loop = asyncio.get_running_loop()
        self._scope = backend.CancelScope()
        self._state = backend.TaskState(None, self._scope)
        self._states = backend._task_states

    def start(self, work: _Work) -> None:
        task = self.running = asyncio.Task(work(), loop=self._loop, context=self._tasks.context.copy())
        self._states[task] = self._state
        self._scope._tasks.add(task)

    def finish(self) -> None:
        self._scope._tasks.discard(self.running)
        self.running = None

    def cancel(self) -> None:
        if self.running is not None and not self._scope.cancel_called:
            self._scope.cancel()
            self._tasks.start(partial(self._host, self.running))

    async def _host(self, task: asyncio.Task[None]) -> None:
        """A scope cancels nothing until some task has entered it."""
        with self._scope, anyio.CancelScope(shield=True):
            await asyncio.wait([task])


def series_in(tasks: Tasks) -> Series:
    return _SharingSeries(tasks) if is_asyncio() and can_share() else Series(tasks)


@cache
def can_share() -> bool:
    """Whether this release of anyio keeps its private record of scopes as `_SharingSeries` expects."""
    task = asyncio.current_task()
    try:
        backend = import_module(_BACKEND)
        with backend.CancelScope() as scope:
            record = (backend._task_states[task].cancel_scope, backend.TaskState(None, scope).cancel_scope)
            is_as_expected = record == (scope, scope) and scope._tasks == {task}
    except (ImportError, AttributeError, KeyError, TypeError):
        return False
    return bool(is_as_expected)
