"""Starting a coroutine to see whether it has to wait.

Handing each call to another task would double its cost. So the task that reads a call runs its handler, and only if
the handler really waits does another task take over the reading.
"""

import types
from collections.abc import Awaitable, Callable, Generator


@types.coroutine
def run_noticing_wait(awaitable: Awaitable[None], on_wait: Callable[[], None]) -> Generator[object, object, bool]:
    """`await awaitable`, calling `on_wait` just before it first gives way to the event loop. Returns whether it did."""
    work = awaitable.__await__()
    try:
        signal = work.send(None)
    except StopIteration:
        return False
    on_wait()
    while True:  # what `yield from` does, for a coroutine that has already started
        answer, thrown = None, None
        try:
            answer = yield signal
        except BaseException as error:
            thrown = error
        try:
            signal = work.send(answer) if thrown is None else work.throw(thrown)
        except StopIteration:
            return True
        finally:
            del thrown  # its traceback refers to this frame
