"""Standard input, and the script of commands that a file or a pipe gives on it."""

import asyncio
import codecs
import os
import sys
import threading
from collections.abc import AsyncGenerator
from concurrent.futures import Future
from contextlib import aclosing
from typing import Literal, TypeAlias

import anyio

from ocppj.cli.console.commands import Console, Quit, Send, Sleep, is_own, words_of
from ocppj.cli.console.requests import CommandError
from ocppj.cli.terminal import say

InputMode: TypeAlias = Literal["prompt", "script"]

MAX_LINE_LENGTH = 2**20
_CHUNK = 2**16
_POLL_SECONDS = 0.2


def mode_for(is_asked: bool) -> InputMode | None:
    """None if there is nothing to read. A terminal that cannot show a prompt may be another program's, as it is in
    `ocppj serve | less`, so it is read only if the user has asked for the console."""
    if sys.stdin is None or sys.stdin.closed:
        return None
    if not sys.stdin.isatty():
        return "script"
    if sys.stdout is not None and sys.stdout.isatty() and os.environ.get("TERM") not in ("dumb", "unknown"):
        return "prompt"
    return "script" if is_asked else None


async def until_in_foreground() -> None:
    """A background job that reads its terminal, or changes its modes, is stopped. Nothing announces an `fg`."""
    while _is_in_background():  # noqa: ASYNC110
        await anyio.sleep(_POLL_SECONDS)


def _is_in_background() -> bool:
    try:
        return sys.platform != "win32" and os.tcgetpgrp(sys.stdin.fileno()) != os.getpgrp()
    except OSError:  # it is not this process's controlling terminal, so there is no job control
        return False


async def stdin_lines() -> AsyncGenerator[str | None]:
    """Each line, or None in the place of one that is too long. Bytes that are not UTF-8 become lone surrogates."""
    decoder: codecs.IncrementalDecoder | None = None
    held, is_too_long = "", False
    while True:
        chunk = await _read()
        if decoder is None:
            is_utf16 = chunk.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell's `>` writes
            name, errors = ("utf-16", "replace") if is_utf16 else ("utf-8-sig", "surrogateescape")
            decoder = codecs.getincrementaldecoder(name)(errors)
        *whole, held = (held + decoder.decode(chunk, final=not chunk) + ("" if chunk else "\n")).split("\n")
        for line in whole:
            yield None if is_too_long or len(line) > MAX_LINE_LENGTH else line
            is_too_long = False
        if len(held) > MAX_LINE_LENGTH:
            held, is_too_long = "", True
        if not chunk:
            return


async def _read() -> bytes:
    """Empty at the end. An event loop cannot watch a file, and anyio's threads would keep the process from ending."""
    while True:
        await until_in_foreground()
        result = Future[bytes]()
        result.set_running_or_notify_cancel()
        threading.Thread(target=_read_into, args=[result], daemon=True).start()
        try:
            return await asyncio.wrap_future(result)
        except BlockingIOError:  # the parent left the pipe non-blocking
            await anyio.sleep(_POLL_SECONDS)
        except OSError:  # `nohup` gives an input that cannot be read
            return b""


def _read_into(result: Future[bytes]) -> None:
    try:
        result.set_result(os.read(sys.stdin.fileno(), _CHUNK))
    except OSError as error:
        result.set_exception(error)


async def run_script(console: Console, lines: AsyncGenerator[str | None]) -> bool:
    """Returns at `quit`, with whether every line succeeded. Without `quit` it never does, and the server goes on."""
    number, has_failed = 0, False
    async with aclosing(lines):
        async for line in lines:
            number += 1
            try:
                if isinstance(await _carry_out(console, line), Quit):
                    return not has_failed
            except CommandError as error:
                has_failed = True
                say(f"line {number}: {error}", "red", err=True)
            sys.stdout.flush()
            await anyio.lowlevel.checkpoint()
    while True:
        await anyio.sleep_forever()


async def _carry_out(console: Console, line: str | None) -> Quit | None:
    if line is None:
        raise CommandError(f"a line has at most {MAX_LINE_LENGTH} characters")
    words = words_of(line)
    if len(words) > 1 and not is_own(words[0]):
        await console.stations.wait_for(words[0].text, console.timeout)
    match console.interpret(words) if words else None:
        case Send() as send:
            if failure := await console.send(send):
                raise CommandError(failure)
        case Sleep(seconds):
            await anyio.sleep(seconds)
        case Quit() as ending:
            return ending
    return None
