"""Follow the tutorial in an empty folder: save its files, type its commands, and see what it says will be seen."""

import os
import re
import shlex
import signal
import subprocess
from contextlib import AsyncExitStack

import anyio
import pytest

from tests.support.places import ROOT, SOURCE_ROOTS
from tests.support.processes import python

TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text("utf-8")
STEP = re.compile(r"(?:Save\s+this\s+as\s+`(\S+)`:\n\n)?^```(\w+)\n(.*?)^```", re.M | re.S)
ADDRESS = "ws://127.0.0.1:9000"
ENVIRONMENT = {
    "PYTHONUNBUFFERED": "1",  # as on a terminal
    # A reader has an ordinary install. In a checkout, mypy must be told of the three source roots.
    "MYPYPATH": os.pathsep.join(map(str, SOURCE_ROOTS)),
}


async def read_until(child, expected):
    """The line that has this text. Any port will do for the tutorial's."""
    seen, pattern = [], re.escape(expected).replace("9000", r"\d+")
    with anyio.move_on_after(200):
        while line := (await child.stdout.readline()).decode():
            if re.search(pattern, line):
                return line
            seen.append(line)
    raise AssertionError(f"{expected!r} is not in:\n{''.join(seen)}")


class Reader:
    """Someone with two terminals, the first of which runs the server."""

    def __init__(self, folder, stack):
        self.folder, self.stack = folder, stack
        self.server = self.charger = self.address = None

    async def start(self, command):
        options = {"stdin": subprocess.PIPE, "stderr": subprocess.STDOUT, "env": os.environ | ENVIRONMENT}
        return await self.stack.enter_async_context(python("-m", *shlex.split(command), cwd=self.folder, **options))

    async def run(self, command, shown):
        if command.startswith("ocppj serve"):
            self.server = await self.start(f"{command} --port 0")
            (listening,) = shown
            self.address = re.search(r"ws://[\d.:]+", await read_until(self.server, listening))[0]
            return
        child = await self.start(command.replace(ADDRESS, self.address or ADDRESS))
        if "--idle" in command:
            self.charger = child
            await read_until(self.server, "StatusNotification")
            return
        output = (await child.communicate())[0].decode()
        assert child.returncode == 0, output
        assert all(line in output for line in shown), output

    async def see(self, lines):
        for line in lines:
            await read_until(self.server, line)

    async def follow(self, block):
        for prompt, command, shown in re.findall(r"^([$>]) (.*)\n((?:[^$>].*\n)*)", block, re.M):
            if prompt == "$":
                await self.run(command, shown.splitlines())
            else:
                self.server.stdin.write(f"{command}\n".encode())
                await self.see(shown.splitlines())


@pytest.mark.slow
async def test_the_tutorial_works_as_written(tmp_path):
    async with AsyncExitStack() as stack:
        reader = Reader(tmp_path, stack)
        for name, language, block in STEP.findall(TUTORIAL):
            if language == "python":
                (tmp_path / name).write_text(block, "utf-8")
            elif language == "console":
                await reader.follow(block)
            elif language == "text":
                await reader.see(block.splitlines())
            else:
                assert "pip install" in block  # the one step that is left out, since it needs the network
        await reader.see(["SIM delivered"])
        for child in (reader.charger, reader.server):
            child.send_signal(signal.SIGINT)
            output, _ = await child.communicate()
            assert child.returncode == 0, output.decode()
    assert {path.name for path in tmp_path.glob("*.py")} == set(re.findall(r"mypy --strict (.*)", TUTORIAL)[-1].split())
