"""`ocppj simulate` as a process that a CSMS commands: --stay, --idle and --record."""

import json
import signal
import subprocess

import anyio
import pytest

from ocppj import v16, v21, v201
from tests.support.backend import Backend
from tests.support.network import free_port, serving
from tests.support.parties import handler, until
from tests.support.processes import line_from, python

PATIENT = ("--interval", 3600, "--timeout", 3600)


def command(*arguments):
    return python("-m", "ocppj", "simulate", *arguments, stderr=subprocess.STDOUT)


async def line_with(text, child):
    while text not in (line := await line_from(child)):
        assert line, f"the output ended without {text!r}"


async def outcome(child):
    with anyio.fail_after(60):
        return (await child.stdout.read()).decode(), await child.wait()


@pytest.mark.slow
@pytest.mark.parametrize("v", [v16, v21])
async def test_the_command_stays_records_and_ends_its_transaction_on_a_signal(v, tmp_path):
    backend, file, secret = Backend(v), tmp_path / "frames.jsonl", "ab" * 16
    async with serving(backend.csms) as url, command(url, "--stay", "-v", "--record", file) as child:
        assert await line_from(child) == "Staying connected as SIM. Ctrl-C stops."
        assert await backend.hear_stop() == "Local"
        await backend.hear_status(1, "Available")
        assert await backend.set("AuthorizationKey", "SecurityCtrlr", "BasicAuthPassword", secret) == "Accepted"
        assert await backend.start(1) == "Accepted"
        await backend.hear_start()
        child.send_signal(signal.SIGINT)
        output, status = await outcome(child)
        assert (await backend.hear_stop(), status) == ("Local", 0)
    assert "1 of 1 stations finished a transaction" in output
    assert secret not in output + file.read_text()
    entries = list(map(json.loads, file.read_text().splitlines()))
    frames = [json.loads(each["frame"]) for each in entries if each["direction"] == "from_station"]
    assert [frame[2] for frame in frames if frame[0] == 2] == [action for action, _ in backend.requests]
    assert {(each["identity"], each["version"]) for each in entries} == {("SIM", v.VERSION.name)}


@pytest.mark.slow
async def test_an_idle_station_says_why_it_cannot_connect_and_keeps_trying():
    backend, port = Backend(v201), free_port()
    async with command(f"ws://127.0.0.1:{port}", "--idle") as child:
        await line_from(child)
        assert "Connection refused" in await line_from(child)
        async with serving(backend.csms, port=port):
            await backend.hear_status(2, "Available")
            child.send_signal(signal.SIGTERM)
            output, status = await outcome(child)
    assert ("Transactions finished: 0." in output, status, "Authorize" in dict(backend.requests)) == (True, 1, False)


async def test_an_idle_station_counts_the_transactions_that_it_was_asked_for():
    backend = Backend(v16)
    async with serving(backend.csms) as url, command(url, "--idle") as child:
        await backend.hear_status(2, "Available")
        for connector in (1, 2):
            assert await backend.start(connector) == "Accepted"
            await backend.hear_start()
        child.send_signal(signal.SIGINT)
        output, status = await outcome(child)
    assert ("Transactions finished: 2." in output, "of 1 stations" in output, status) == (True, False, 0)


@pytest.mark.slow
async def test_without_stay_a_reset_is_obeyed_and_the_command_still_ends():
    backend = Backend(v16)
    async with serving(backend.csms) as url, command(url, "--interval", 3600) as child:
        await backend.hear("StartTransaction")
        assert (await backend.status("Reset", type="Hard"), await backend.hear_stop()) == ("Accepted", "HardReset")
        assert (await outcome(child))[1] == 0
    assert backend.requests[-1][0] == "BootNotification"


@pytest.mark.slow
async def test_a_signal_does_not_wait_for_a_csms_that_has_gone():
    backend = Backend(v16)
    async with serving(backend.csms) as url, command(url, "--stay", *PATIENT) as child:
        await backend.hear_status(1, "Charging")
        await backend.csms.shutdown()
        await line_with("ConnectionLost", child)
        child.send_signal(signal.SIGINT)
        output, status = await outcome(child)
    assert ("1 x NotConnected: the CSMS is away, so a transaction has ended" in output, status) == (True, 1)


@pytest.mark.slow
@pytest.mark.parametrize("then", ["the connection ends", "a second signal"])
async def test_after_a_signal_a_silent_csms_is_awaited_until(then):
    asked = anyio.Event()

    async def never_answer(*_):
        asked.set()
        await anyio.sleep_forever()

    backend = Backend(v16, handler(v16.StopTransactionHandler, never_answer))
    async with serving(backend.csms) as url, command(url, "--stay", *PATIENT) as child:
        await backend.hear_status(1, "Charging")
        child.send_signal(signal.SIGINT)
        await line_with("A second Ctrl-C does not wait", child)
        await until(asked.is_set)
        if then == "a second signal":
            child.send_signal(signal.SIGINT)
        else:
            backend.csms.connections["SIM"].close()
        assert "0 of 1 stations finished" in (await outcome(child))[0]
