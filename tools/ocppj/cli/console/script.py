"""Commands from a file or a pipe, one after another."""

import sys
from collections.abc import AsyncGenerator
from contextlib import aclosing

import anyio

from ocppj.cli.console.commands import Console, Quit, Send, Sleep, is_own, words_of
from ocppj.cli.console.stdin import MAX_LINE_LENGTH
from ocppj.cli.console.words import CommandError
from ocppj.cli.terminal import say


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
