"""Starting tasks cheaply, on asyncio and trio.

Every call is a task, and starting one through an anyio task group costs several times what asyncio itself asks.
"""

import asyncio
import sys
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from contextvars import Context, copy_context
from types import TracebackType
from typing import Final, Self, TypeAlias
from weakref import WeakValueDictionary

import anyio
from anyio.abc import TaskGroup

BURST: Final = 6
SHARE: Final = 16
"""At least this fraction of those that wait is started in each turn, so that the wait grows only as a logarithm."""


class Pacer:
    """A limit on the handlers that start in one turn of the event loop. The others start in later turns.

    Started all at once, they are all parsed and in memory at once. That sets off the garbage collector, which promotes
    them and then scans the whole heap. A few at a time, each is freed as fast as the next is made.
    """

    __slots__ = ("__weakref__", "_context", "_loop", "_room", "_waiting")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._context = Context().run(callback_context)  # of no connection
        self._room = BURST
        self._waiting = deque[Callable[[], None]]()

    def run(self, start: Callable[[], None]) -> None:
        """Call `start` now, or in order on a later turn."""
        if self._room == BURST:
            self._loop.call_soon(self._turn, context=self._context)
        if self._room:
            self._room -= 1
            start()
        else:
            self._waiting.append(start)

    def _turn(self) -> None:
        waiting = self._waiting
        count = min(len(waiting), max(BURST, len(waiting) // SHARE))
        self._room = max(0, BURST - count)
        for _ in range(count):
            waiting.popleft()()
        if count:
            self._loop.call_soon(self._turn, context=self._context)


_PACERS: Final = WeakValueDictionary[asyncio.AbstractEventLoop, Pacer]()


def pacer_of(loop: asyncio.AbstractEventLoop) -> Pacer:
    return _PACERS.get(loop) or _PACERS.setdefault(loop, Pacer(loop))


Work: TypeAlias = Callable[[], Awaitable[object]]

FAILURES: Final = (Exception, asyncio.CancelledError)
"""What an application's code can fail with. Whoever catches these calls `raise_if_cancelled` first."""


def is_asyncio() -> bool:
    return anyio.get_cancelled_exc_class() is asyncio.CancelledError


def clock() -> Callable[[], float]:
    """`anyio.current_time` for the running event loop, without looking that up each time."""
    return asyncio.get_running_loop().time if is_asyncio() else anyio.current_time


async def raise_if_cancelled(error: BaseException) -> None:
    """Tell a cancellation from a failure: asyncio also raises CancelledError for awaiting a cancelled future.

    `Task.cancelling` cannot decide it, since a failed `asyncio.TaskGroup` leaves that count raised before Python 3.13.
    So this is for tasks that are only ever cancelled through a cancel scope.
    """
    if isinstance(error, asyncio.CancelledError) and is_asyncio():
        await anyio.lowlevel.checkpoint()  # a loop that is closing cancels every task, and the scope's owner goes next
        await anyio.lowlevel.checkpoint_if_cancelled()


async def as_failure(error: BaseException) -> Exception:
    """As `raise_if_cancelled`, for a failure that is passed on: nobody must take it for their own cancellation."""
    await raise_if_cancelled(error)
    if isinstance(error, Exception):
        return error
    failure = RuntimeError("awaited a task or future that was cancelled")
    failure.__cause__ = error
    return failure


class ResettableEvent:
    """An event that can be lowered again, and takes no memory to speak of until someone has to wait for it."""

    __slots__ = ("_event", "is_set")

    def __init__(self, is_set: bool = False) -> None:
        self.is_set = is_set
        self._event: anyio.Event | None = None

    def set(self) -> None:
        self.is_set = True
        if self._event is not None:
            self._event.set()
            self._event = None

    async def wait(self) -> None:
        while not self.is_set:
            self._event = self._event or anyio.Event()
            await self._event.wait()


class TaskSet:
    """A task group whose tasks are only cancelled one by one. Leaving it waits for them all, cancelled or not."""

    __slots__ = ("_context", "_group", "_loop", "_pacer", "_running", "idle", "is_open")

    def __init__(self) -> None:
        self.is_open = False
        self.idle = ResettableEvent(is_set=True)
        """Set while no task is running."""
        self._running: dict[anyio.CancelScope, asyncio.Task[None] | None] = {}
        self._group: TaskGroup | None = None
        self._pacer: Pacer | None = None

    async def __aenter__(self) -> Self:
        self._context = copy_context()
        if is_asyncio():
            self._loop = asyncio.get_running_loop()
            self._pacer = pacer_of(self._loop)
        else:
            self._group = await anyio.create_task_group().__aenter__()
        self.is_open = True
        return self

    def pace(self, start: Callable[[], None]) -> None:
        """Call a function that starts a task: now, or in a moment if many connections start one at once."""
        if self._pacer is None:
            start()
        else:
            self._pacer.run(start)

    def start(self, work: Work, context: Context | None = None) -> anyio.CancelScope:
        """Run `work` in `context`, or else in a copy of the one that entered the group. The scope cancels it."""
        scope = anyio.CancelScope(shield=True)
        context = self._context.copy() if context is None else context
        self.idle.is_set = False
        if self._group is None:  # not `create_task`, since an eager task factory would run it here and now
            self._running[scope] = asyncio.Task(self._run(work, scope), loop=self._loop, context=context)
        else:
            self._running[scope] = None
            context.run(self._group.start_soon, self._run, work, scope)
        return scope

    async def _run(self, work: Work, scope: anyio.CancelScope) -> None:
        try:
            with scope:
                await work()
        finally:
            del self._running[scope]
            if not self._running:
                self.idle.set()

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        try:
            if self._group is not None:
                await self._group.__aexit__(None, None, None)
            elif self._running:
                await self._join()
        finally:
            self.is_open = False

    async def _join(self) -> None:
        cancellation = None
        with anyio.CancelScope(shield=True):
            while unfinished := [task for task in self._running.values() if task and not task.done()]:
                try:
                    await asyncio.wait(unfinished)
                except asyncio.CancelledError as error:  # asyncio's own cancellation passes through a shield
                    cancellation = error
        if cancellation is not None:
            raise cancellation


def callback_context() -> Context:
    """A copy of this context in which anyio also works from a callback of asyncio's, where there is no task."""
    context = copy_context()
    if sniffio := sys.modules.get("sniffio"):  # anyio asks it, if it is installed, and it looks for a task
        context.run(sniffio.current_async_library_cvar.set, "asyncio")
    return context


@asynccontextmanager
async def task_group() -> AsyncIterator[TaskGroup]:
    """Its tasks are cancelled when the block ends, and an exception from the block comes out as itself."""
    try:
        async with anyio.create_task_group() as tasks:
            yield tasks
            tasks.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        if len(group.exceptions) > 1:
            raise
        only = group.exceptions[0]
    else:
        return
    raise only  # outside the handler, so that the group does not become its context
