"""A headless Chromium, driven over its DevTools protocol on loopback."""

import json
import os
import shutil
import subprocess
from contextlib import asynccontextmanager

import anyio
import httpx
import pytest
from websockets.asyncio.client import connect

from tests.examples.reference import eventually
from tests.support.processes import process

FLAGS = ["--headless", "--disable-background-networking", "--disable-gpu", "--no-proxy-server"]
FLAGS += ["--disable-quic", "--no-first-run", "--disable-component-update", "--disable-sync"]
FLAGS += ["--no-sandbox"] if os.geteuid() == 0 else []  # as root, it does not start otherwise
ONLY_LOOPBACK = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


class Tab:
    def __init__(self, socket):
        self._socket = socket

    async def do(self, method, **params):
        await self._socket.send(json.dumps({"id": 1, "method": method, "params": params}))
        with anyio.fail_after(60):
            while "id" not in (answer := json.loads(await self._socket.recv())):
                pass
        return answer.get("result", {})

    async def value(self, expression):
        """None if the page is not ready for it."""
        return (
            (await self.do("Runtime.evaluate", expression=expression, returnByValue=True))
            .get("result", {})
            .get("value")
        )


@asynccontextmanager
async def browser(folder):
    if (chromium := shutil.which("chromium")) is None:
        pytest.skip("Chromium is not installed")
    options = [*FLAGS, ONLY_LOOPBACK, "--remote-debugging-port=0", f"--user-data-dir={folder}", "about:blank"]

    async def find_tab():
        file = folder / "DevToolsActivePort"
        port, is_whole, _ = (file.read_text() if file.exists() else "").partition("\n")
        async with httpx.AsyncClient(trust_env=False, timeout=60) as http:
            targets = (await http.get(f"http://127.0.0.1:{port}/json")).json() if is_whole else []
        return next((each["webSocketDebuggerUrl"] for each in targets if each["type"] == "page"), None)

    async with process(chromium, *options, stderr=subprocess.DEVNULL) as child:
        async with connect(await eventually(find_tab), proxy=None, max_size=None, open_timeout=60) as socket:
            yield Tab(socket)
        child.terminate()  # so that it ends its own children
        with anyio.fail_after(60):
            await child.wait()
