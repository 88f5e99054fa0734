"""Asking the application about a handshake."""

from collections.abc import Awaitable, Callable
from contextvars import copy_context
from typing import TypeVar

import anyio

from ocppj.model.errors import NotConnected
from ocppj.session.tasks import FAILURES, Tasks, as_failure

T = TypeVar("T")


async def ask(name: str, hook: Callable[[], Awaitable[T]], seconds: float) -> T:
    """The hook's answer, or its error, or `NotConnected` if it takes too long.

    It runs in a task of its own. A server may cancel this one in asyncio's own way, and then a cancelled future that
    the hook had awaited would look the same. The context variables that the hook sets are set here too.
    """
    answers: list[T] = []
    failures: list[Exception] = []
    context = copy_context()

    async def run() -> None:
        nonlocal context
        try:
            answers.append(await hook())
        except FAILURES as error:
            failures.append(await as_failure(error))
        context = copy_context()

    async with Tasks() as tasks:
        scope = tasks.start(run)
        try:
            with anyio.move_on_after(seconds):
                await tasks.idle.wait()
        finally:
            if not tasks.idle.is_set:
                scope.cancel()
    if failures:
        raise failures.pop()
    if not answers:
        raise NotConnected(f"{name} took over {seconds:g} s")
    for variable, value in context.items():
        variable.set(value)
    return answers[0]
