"""`csms.asgi` under each server, started as a user starts it."""

import os
import signal
import subprocess

import pytest

from tests.support.network import charger, close_code, free_port, refusal, until_it_listens
from tests.support.parties import ask, transfer_call
from tests.support.processes import line_from, python

APP = "tests.connections.asgi_app:app"
SERVERS = {
    "uvicorn": "uvicorn --log-level error --port {port}",
    "hypercorn": "hypercorn --bind 127.0.0.1:{port}",
    "hypercorn on trio": "hypercorn --worker-class trio --bind 127.0.0.1:{port}",
    "granian": "granian --interface asgi --log-level error --host 127.0.0.1 --port {port}",
}


@pytest.mark.slow
@pytest.mark.parametrize("server", SERVERS)
async def test_calls_both_ways_a_replacement_a_close_and_a_refusal(server):
    port = free_port()
    url, command = f"ws://127.0.0.1:{port}/ocpp", SERVERS[server].format(port=port).split()
    async with python("-m", *command, APP, stderr=subprocess.DEVNULL, start_new_session=True) as child:
        try:
            await until_it_listens(port)
            async with charger(url, open_timeout=60) as old:
                assert await ask(old, transfer_call("a", "é")) == [3, "a", {"status": "Accepted", "data": "é"}]
                assert (await ask(old, transfer_call("b", "call back")))[2] == "Reset"
                assert (await ask(old, '[3,"r",{"status":"Accepted"}]'))[:2] == [3, "b"]
                async with charger(url) as new:
                    assert await close_code(old) == 1000
                    assert await line_from(child) == "left: replaced by a newer connection"
                    assert (await ask(new, transfer_call("a", "close")))[0] == 3
                    assert await close_code(new) == 1000
                    assert await line_from(child) == "left: closed by the CSMS"
            async with charger(url) as leaving:
                await ask(leaving, transfer_call("a"))
            assert (await line_from(child)).startswith("left: the connection was closed")
            assert (await refusal(url, "stranger")).status_code in (401, 403)
        finally:
            os.killpg(child.pid, signal.SIGKILL)  # its workers too
