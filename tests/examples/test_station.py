"""examples/station.py, against a CSMS on loopback."""

import runpy
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import anyio
import pytest

from ocppj import rules, v16
from ocppj.profiles import set_limit
from ocppj.readings import readings
from ocppj.session.tasks import task_group
from ocppj.testing import sample
from tests.support.backend import Backend
from tests.support.network import free_port, serving
from tests.support.parties import QUICK, failing, handler
from tests.support.places import ROOT
from tests.support.processes import python

EXAMPLE = ROOT / "examples" / "station.py"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@asynccontextmanager
async def running(url):
    socket = runpy.run_path(EXAMPLE)["Socket"](url, "SIM")
    socket.station.backoff = QUICK
    async with task_group() as tasks:
        tasks.start_soon(socket.run)
        yield socket


@pytest.mark.slow
async def test_it_obeys_commands_and_profiles_and_loses_nothing_offline():
    first, second, port = Backend(v16), Backend(v16), free_port()
    async with running(f"ws://127.0.0.1:{port}/ocpp") as socket:
        async with serving(first.csms, port=port):
            await first.hear_status(1, "Available")
            assert await first.set("MeterValueSampleInterval", None, None, "1") == "Accepted"
            assert [await first.start(number) for number in (2, 1, 1)] == ["Rejected", "Accepted", "Rejected"]
            transaction = await first.hear_start()
            limit = set_limit(v16.VERSION, evse=1, amps=6, transaction_id=transaction)
            assert (await first.csms.call("SIM", limit)).status == "Accepted"
        while not await socket.outbox.waiting():
            await anyio.sleep(0.05)
        back = datetime.now(UTC)
        async with serving(second.csms, port=port):
            energy, power = readings(await second.hear("MeterValues", transactionId=transaction))
            assert (energy.timestamp < back, energy.value > 0, power.value) == (True, True, 4140)
            assert [await second.stop(each) for each in (99, transaction)] == ["Rejected", "Accepted"]
            assert await second.hear_stop() == "Remote"
    assert [each for _, request in first.requests + second.requests for each in rules.violations(request)] == []


@pytest.mark.parametrize("reason", ["DeAuthorized", "Other"])
async def test_it_stops_if_the_csms_refuses_the_token_or_fails_on_the_start(reason):
    refusal = sample(v16.StartTransactionResponse, id_tag_info={"status": "Blocked"})
    backend = Backend(v16, handler(v16.StartTransactionHandler, failing if reason == "Other" else lambda *_: refusal))
    async with serving(backend.csms) as url, running(url):
        await backend.hear_status(1, "Available")
        await backend.set("TransactionMessageAttempts", None, None, "1")
        assert (await backend.start(), await backend.hear_stop()) == ("Accepted", reason)


@pytest.mark.slow
async def test_it_ends_its_transaction_after_a_power_cut(tmp_path):
    backend = Backend(v16)
    async with serving(backend.csms) as url:
        async with python(EXAMPLE, url, "SIM", cwd=tmp_path):
            await backend.hear_status(1, "Available")
            await backend.set("MeterValueSampleInterval", None, None, "1")
            await backend.start()
            energy, _ = readings(await backend.hear("MeterValues"))
        async with running(url):
            stop = await backend.hear("StopTransaction", transactionId=1, reason="PowerLoss")
    assert stop.meter_stop >= energy.value > 0
