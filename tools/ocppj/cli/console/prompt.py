"""The prompt in a terminal: its history, and printing above it.

prompt_toolkit's `patch_stdout` queues output without a bound, and misses the streams that log handlers already hold.
"""

import asyncio
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import BinaryIO, TextIO, cast

from anyio.abc import TaskGroup
from prompt_toolkit import Application, PromptSession
from prompt_toolkit.filters import is_searching
from prompt_toolkit.history import InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.output import create_output
from prompt_toolkit.output.vt100 import Vt100_Output
from pydantic import JsonValue

from ocppj.cli.console.commands import Console, Quit, Send, Sleep, words_of
from ocppj.cli.console.completion import ConsoleCompleter
from ocppj.cli.console.help import settings_of
from ocppj.cli.console.requests import CommandError, lines_in
from ocppj.cli.console.script import until_in_foreground
from ocppj.cli.terminal import say
from ocppj.cli.traffic import redacted
from ocppj.model.secrets import CannotRedact, may_hold_secret
from ocppj.model.values import compact
from ocppj.session.tasks import task_group

MAX_HISTORY_LINES = 1000
MAX_HISTORY_LINE_LENGTH = 4096


def history_path() -> Path | None:
    with suppress(RuntimeError):  # there is no home folder
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "ocppj" / "history"
    return None


class HistoryFile:
    """The file of lines that are kept from one run to the next.

    The console works without it, so a file that cannot be read or written is passed over.
    """

    def __init__(self, path: Path | None) -> None:
        self._path = path

    def load(self) -> list[str]:
        """The newest lines, oldest first. The file is cut down to them once it has twice as many."""
        lines: list[str] = []
        with suppress(OSError):
            if self._path is not None:
                with self._path.open("rb") as file:
                    file.seek(max(0, self._path.stat().st_size - 2 * MAX_HISTORY_LINES * MAX_HISTORY_LINE_LENGTH))
                    lines = file.read().decode(errors="replace").splitlines()
                if len(lines) >= 2 * MAX_HISTORY_LINES:
                    self._path.write_text("".join(f"{line}\n" for line in lines[-MAX_HISTORY_LINES:]), "utf-8")
        return lines[-MAX_HISTORY_LINES:]

    def add(self, line: str) -> None:
        if self._path is None or len(line.encode()) >= MAX_HISTORY_LINE_LENGTH or not line.isprintable():
            return
        with suppress(OSError):
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._path.touch(0o600)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(f"{line}\n")


def is_safe_to_keep(send: Send) -> bool:
    """False if the request has a secret, or may have one: a key that the bindings do not know may be a vendor's
    password, or a misspelt AuthorizationKey."""
    text = compact(send.command.payload)
    try:
        if redacted(text) != text:
            return False
    except CannotRedact:
        return False
    if "data" in send.command.payload and may_hold_secret(text):  # a DataTransfer has no known structure
        return False
    harmless = {setting.name.lower() for setting in settings_of(send.version) if setting.can_be_read}
    return all(name.lower() in harmless for name in _settings_changed(send.command.payload))


def _settings_changed(value: JsonValue) -> Iterator[str]:
    match value:
        case {"key": str(name), "value": _} | {"variable": {"name": str(name)}, "attributeValue": _}:
            yield name
        case dict() | list():
            for item in value.values() if isinstance(value, dict) else value:
                yield from _settings_changed(item)


REDRAW_SECONDS = 0.03


class _Suspended(Exception):
    """Ctrl-Z."""


async def run_prompt(console: Console) -> bool:
    """Returns when the user asks to stop. It is always True: a mistake at the prompt is no failure of the run."""
    await until_in_foreground()
    history = HistoryFile(history_path())
    session = _session(console, history.load())
    say("Type help to see the commands. Tab completes them.")
    with output_above(session.app):
        async with task_group() as calls:
            while (text := await _ask(session)) is not None:
                for line in lines_in(text):
                    try:
                        if isinstance(_carry_out(console, line, calls, history), Quit):
                            return True
                    except CommandError as error:
                        say(str(error), "red")
                        break  # the rest of a paste may depend on this line
    return True


def _carry_out(console: Console, line: str, calls: TaskGroup, history: HistoryFile) -> Quit | None:
    """Only a line that was understood can be known to hold no secret, so no other reaches the history file."""
    words = words_of(line)
    match console.interpret(words) if words else None:
        case Send() as send:
            calls.start_soon(_send, console, send)  # the prompt does not wait for a slow station
            if is_safe_to_keep(send):
                history.add(line)
        case Sleep():
            raise CommandError("sleep is for scripts")
        case Quit() as ending:
            return ending
    return None


async def _send(console: Console, send: Send) -> None:
    if failure := await console.send(send):
        say(failure, "red")


async def _ask(session: PromptSession[str]) -> str | None:
    begun = ""
    while True:
        await until_in_foreground()
        try:
            return await session.prompt_async(default=begun, handle_sigint=False, set_exception_handler=False)
        except EOFError:
            return None
        except _Suspended:  # prompt_toolkit's own way takes the terminal back at once, which stops the job after `bg`
            begun = session.default_buffer.text
            if sys.platform != "win32":
                os.killpg(0, signal.SIGTSTP)


def _session(console: Console, earlier: list[str]) -> PromptSession[str]:
    keys = KeyBindings()

    @keys.add("c-c", filter=~is_searching)
    def clear_or_stop(event: KeyPressEvent) -> None:
        if event.current_buffer.text or event.current_buffer.complete_state:
            event.app.exit(result="")
        else:
            event.app.exit(exception=EOFError)

    @keys.add("c-z")
    def suspend(event: KeyPressEvent) -> None:
        event.app.exit(exception=_Suspended)

    output = create_output()
    if isinstance(output, Vt100_Output):
        output.enable_cpr = False  # traffic moves the cursor before the terminal can say where it is
    session = PromptSession[str](
        "> ",
        completer=ConsoleCompleter(console),
        complete_while_typing=False,
        history=InMemoryHistory(earlier),
        key_bindings=keys,
        output=output,
    )
    session.app.min_redraw_interval = REDRAW_SECONDS
    return session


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
