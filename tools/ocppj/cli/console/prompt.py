"""The prompt in a terminal."""

import os
import signal
import sys

from anyio.abc import TaskGroup
from prompt_toolkit import PromptSession
from prompt_toolkit.filters import is_searching
from prompt_toolkit.history import InMemoryHistory
from prompt_toolkit.key_binding import KeyBindings, KeyPressEvent
from prompt_toolkit.output import create_output
from prompt_toolkit.output.vt100 import Vt100_Output

from ocppj.cli.console.commands import Console, Quit, Send, Sleep, words_of
from ocppj.cli.console.completion import ConsoleCompleter
from ocppj.cli.console.history import HistoryFile, history_path, is_safe_to_keep
from ocppj.cli.console.screen import output_above
from ocppj.cli.console.stdin import until_in_foreground
from ocppj.cli.console.words import CommandError, lines_in
from ocppj.cli.terminal import say
from ocppj.session.tasks import task_group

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
