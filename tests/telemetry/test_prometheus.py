import re

import httpx
import pytest

from tests.support.network import charger
from tests.support.parties import ask, call
from tests.support.places import ROOT
from tests.support.processes import line_from, python


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_the_manuals_endpoint_shows_a_call():
    (program,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "telemetry.md").read_text(), re.S)
    listening = """
    async def main():
        async with anyio.create_task_group() as tasks:
            print(await tasks.start(csms.serve, "127.0.0.1", 0), flush=True)

    anyio.run(main)
"""
    scraped = 'start_http_server(9464, "127.0.0.1")'
    program = program.replace(scraped, f"print({scraped.replace('9464', '0')}[0].server_port, flush=True)")
    program = program.replace('    anyio.run(csms.serve, "127.0.0.1", 9000)', listening)
    async with python("-c", program) as process:
        port = int(await line_from(process))
        async with charger(f"ws://127.0.0.1:{int(await line_from(process))}/ocpp") as socket:
            await ask(socket, call("a", "Heartbeat"))
            async with httpx.AsyncClient(trust_env=False, timeout=20) as client:
                page = (await client.get(f"http://127.0.0.1:{port}/metrics")).text
    assert re.search(r'^rpc_server_call_duration_seconds_count\{.*rpc_method="Heartbeat".*\} 1', page, re.M)
    assert re.search(r'^ocpp_connections_open\{.*ocpp_version="1.6".*\} 1', page, re.M)
