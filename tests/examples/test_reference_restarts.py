"""The reference CSMS when it is killed, stopped, or cannot start."""

import signal

import anyio
import pytest
from websockets import ConnectionClosed

from tests.examples.reference import event, eventually, running, send, start, stop
from tests.support.network import close_code
from tests.support.parties import call, hear
from tests.support.processes import run_python


async def die_of(csms, *calls):
    for socket, message in calls:
        await socket.send(call("fatal", *message))
    with anyio.fail_after(60):
        assert await csms.child.wait() == -signal.SIGKILL
    for socket, _ in calls:
        with pytest.raises(ConnectionClosed):
            await hear(socket)


@pytest.mark.slow
async def test_a_kill_between_the_commit_and_the_reply_gives_one_transaction(tmp_path):
    started, ended = event("Started", 0, {"value": 1000}), event("Ended", 1, {"value": 8500})
    stored = "SELECT station, meter_start IS NOT NULL, meter_stop IS NOT NULL FROM transactions ORDER BY station"
    async with running(tmp_path, module="tests.examples.dying") as csms:
        await csms.register("A")
        await csms.register("B")
        async with csms.connect("A", "1.6") as a, csms.connect("B", "2.0.1") as b:
            await die_of(csms, (a, start(1000)), (b, started))
    assert csms.query(stored) == [("A", True, False), ("B", True, False)]
    assert csms.query("SELECT online FROM stations") == [(True,), (True,)]

    async with running(tmp_path, module="tests.examples.dying") as csms:
        assert [(await csms.station(name))["online"] for name in "AB"] == [False, False]
        async with csms.connect("A", "1.6") as a, csms.connect("B", "2.0.1") as b:
            stopped = stop((await send(a, start(1000)))["transactionId"], 8500)
            await send(b, started)
            await die_of(csms, (a, stopped), (b, ended))
    assert csms.query(stored) == [("A", True, True), ("B", True, True)]

    async with running(tmp_path) as csms, csms.connect("A", "1.6") as a, csms.connect("B", "2.0.1") as b:
        await send(a, stopped)
        await send(b, ended)
        for name in "AB":
            assert (await csms.outcomes(name), csms.count("messages", name)) == ([("complete", "7500")], 2)


@pytest.mark.slow
async def test_a_second_start_changes_nothing_and_a_signal_stops_the_first_in_good_order(tmp_path):
    async with running(tmp_path) as csms, csms.new_station() as (identity, socket):

        async def is_online():
            return (await csms.station(identity))["online"]

        await eventually(is_online)
        options = ["--data", tmp_path / "data", "--port", 0, "--operator-port", csms.http.base_url.port]
        second = await anyio.to_thread.run_sync(run_python, "-m", "examples.reference", *options)
        assert (second.returncode, second.stderr.count("\n"), await is_online()) == (1, 1, True)

        csms.child.send_signal(signal.SIGTERM)
        with anyio.fail_after(60):
            assert (await close_code(socket), await csms.child.wait()) == (1001, 0)
    assert csms.query("SELECT online FROM stations") == [(False,)]
    assert (tmp_path / "data" / "token").stat().st_mode & 0o077 == 0
