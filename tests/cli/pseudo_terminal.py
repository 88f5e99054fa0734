"""A program in a real pseudo-terminal, and the screen that a user would see."""

import asyncio
import fcntl
import os
import pty
import re
import struct
import sys
import termios
from contextlib import asynccontextmanager, suppress

import anyio
import psutil
import pyte

from tests.support.parties import until
from tests.support.places import ROOT

ROWS, COLUMNS = 40, 100
TAKE_TERMINAL = "import os, sys; os.login_tty(0); os.execvp(sys.argv[1], sys.argv[1:])"
SERVE = (sys.executable, "-m", "ocppj", "serve", "--port", "0")


class Terminal:
    def __init__(self, master, slave, child):
        self.master, self.slave, self.child = master, slave, child
        self.screen = pyte.Screen(COLUMNS, ROWS)
        self._stream = pyte.ByteStream(self.screen)

    def read(self):
        with suppress(OSError):
            self._stream.feed(os.read(self.master, 65536))

    def type(self, keys):
        os.write(self.master, keys.encode())

    @property
    def text(self):
        return "\n".join(line.rstrip() for line in self.screen.display).rstrip()

    @property
    def is_cooked(self):
        modes = termios.tcgetattr(self.slave)[3]
        return bool(modes & termios.ECHO and modes & termios.ICANON and os.get_blocking(self.slave))

    async def shows(self, pattern):
        with anyio.move_on_after(60):
            while not (found := re.search(pattern, self.text, re.M)):
                await anyio.sleep(0.02)
            return found
        raise AssertionError(f"{pattern!r} is not on the screen:\n{self.text}")

    async def url(self):
        return (await self.shows(r"(ws://[\d.:]+)/"))[1]

    async def prompt(self, begun=""):
        """Wait until the last line is the prompt, with this text, and Ctrl-C is a key and not a signal."""
        await self.shows(rf"^{re.escape(f'> {begun}'.rstrip())}\Z")
        await until(lambda: not self.is_cooked)

    async def status(self):
        with anyio.fail_after(60):
            return await self.child.wait()


@asynccontextmanager
async def terminal(*command, state, cwd=ROOT):
    """`state` is the folder for the history."""
    master, slave = pty.openpty()
    fcntl.ioctl(slave, termios.TIOCSWINSZ, struct.pack("HHHH", ROWS, COLUMNS, 0, 0))
    environment = {name: value for name, value in os.environ.items() if name not in ("COLUMNS", "LINES", "NO_COLOR")}
    environment |= {"TERM": "xterm", "XDG_STATE_HOME": str(state), "PS1": "$ ", "HISTFILE": os.devnull}
    child = await asyncio.create_subprocess_exec(
        sys.executable, "-c", TAKE_TERMINAL, *map(str, command), stdin=slave, env=environment, cwd=cwd
    )
    opened, loop = Terminal(master, slave, child), asyncio.get_running_loop()
    loop.add_reader(master, opened.read)
    try:
        yield opened
    finally:
        if child.returncode is None:
            with suppress(psutil.NoSuchProcess):
                for process in [*psutil.Process(child.pid).children(recursive=True), child]:
                    with suppress(psutil.NoSuchProcess, ProcessLookupError):
                        process.kill()
        with anyio.CancelScope(shield=True):
            await child.wait()
        loop.remove_reader(master)
        os.close(master)
        os.close(slave)
