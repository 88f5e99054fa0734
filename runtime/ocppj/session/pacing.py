"""When many requests arrive in one turn of the event loop, their handlers start over several turns.

Started all at once, they are all parsed and in memory at once. That sets off the garbage collector, which promotes them
and then scans the whole heap. A few at a time, each is freed as fast as the next is made, and the collector stays idle.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from typing import Final
from weakref import WeakValueDictionary

BURST: Final = 6
SHARE: Final = 16
"""At least this fraction of those that wait is started in each turn, so that the wait grows only as a logarithm."""


class Pacer:
    __slots__ = ("__weakref__", "_loop", "_room", "_waiting")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._room = BURST
        self._waiting = deque[Callable[[], None]]()

    def run(self, start: Callable[[], None]) -> None:
        """Call `start` now, or in order on a later turn."""
        if self._room == BURST:
            self._loop.call_soon(self._turn)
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
            self._loop.call_soon(self._turn)


_PACERS: Final = WeakValueDictionary[asyncio.AbstractEventLoop, Pacer]()


def pacer_of(loop: asyncio.AbstractEventLoop) -> Pacer:
    return _PACERS.get(loop) or _PACERS.setdefault(loop, Pacer(loop))
