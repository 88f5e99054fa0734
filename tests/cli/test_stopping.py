"""A second signal to `ocppj serve`."""

import re
import signal
import subprocess

import anyio
import pytest

from tests.support.network import charger
from tests.support.parties import ask, call
from tests.support.processes import line_from, python

APP = """
import threading, anyio, ocppj, ocppj.v16

async def leave(connection, reason):
    print("leaving", flush=True)
    print("not yet flushed")
    await {wait}

limits = ocppj.Limits(grace=3600)
csms = ocppj.Csms(versions=[ocppj.v16.VERSION], authenticate=ocppj.allow_anyone, on_disconnect=leave, limits=limits)
"""


@pytest.mark.slow
@pytest.mark.parametrize("wait", ["anyio.sleep_forever()", "anyio.to_thread.run_sync(threading.Event().wait)"])
async def test_a_second_signal_does_not_wait_for_on_disconnect(tmp_path, wait):
    (tmp_path / "app.py").write_text(APP.format(wait=wait))
    async with python("-m", "ocppj", "serve", "app:csms", "--port", 0, cwd=tmp_path, stderr=subprocess.PIPE) as child:
        async with charger(re.search(r"ws://[\d.:]+", await line_from(child))[0]) as station:
            await ask(station, call("1", "Heartbeat"))
            child.send_signal(signal.SIGINT)
            assert await line_from(child) == "leaving"
            child.send_signal(signal.SIGINT)
            with anyio.fail_after(60):
                output, errors = await child.communicate()
    assert (child.returncode, output, b"Traceback" in errors) == (0, b"not yet flushed\n", False)
