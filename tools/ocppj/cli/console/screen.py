"""Printing above the prompt.

prompt_toolkit's `patch_stdout` queues output without a bound, and misses the streams that log handlers already hold.
"""

import asyncio
import io
import logging
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import BinaryIO, TextIO, cast

from prompt_toolkit import Application

MAX_HELD = 2**16


@contextmanager
def output_above(app: Application[str]) -> Iterator[None]:
    """Within the block, what is printed or logged to the terminal scrolls above the line that is being typed."""
    with ExitStack() as stack:
        for stream, redirect in ((sys.stdout, redirect_stdout), (sys.stderr, redirect_stderr)):
            if stream is None or not stream.isatty():
                continue
            above = _PromptStream(app, stream)
            stack.callback(above.release)
            stack.enter_context(redirect(cast(TextIO, above)))
            for handler in _log_handlers():
                if isinstance(handler, logging.StreamHandler) and handler.stream is stream:
                    handler.setStream(above)
                    stack.callback(handler.setStream, stream)
        yield


def _log_handlers() -> list[logging.Handler]:
    loggers = [logging.root, *logging.root.manager.loggerDict.values()]
    return [handler for logger in loggers if isinstance(logger, logging.Logger) for handler in logger.handlers]


class _PromptStream(io.TextIOBase):
    """Holds text back until its line is whole, since the prompt is drawn anew over the line that the cursor is on."""

    def __init__(self, app: Application[str], stream: TextIO) -> None:
        self._app = app
        self._stream = stream
        self._loop = asyncio.get_running_loop()
        self._thread = threading.get_ident()
        self._held = ""

    def write(self, text: str) -> int:
        if threading.get_ident() != self._thread:
            with suppress(RuntimeError):  # the loop has closed
                self._loop.call_soon_threadsafe(self.write, text)
            return len(text)
        whole, newline, self._held = (self._held + text).rpartition("\n")
        if newline:
            self._show(whole)
        if len(self._held) > MAX_HELD:
            self.release()
        return len(text)

    def release(self) -> None:
        if self._held:
            self.write("\n")

    @property
    def buffer(self) -> BinaryIO:
        return self._stream.buffer

    def isatty(self) -> bool:
        return True

    def fileno(self) -> int:
        return self._stream.fileno()

    def _show(self, lines: str) -> None:
        if self._app.is_running:
            self._app.renderer.erase()
            self._app.invalidate()
        self._stream.write(f"{lines}\n")
        self._stream.flush()
