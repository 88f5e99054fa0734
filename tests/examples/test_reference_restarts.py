"""The reference CSMS when it is killed, stopped, or cannot start."""

import signal

import anyio
import pytest
from websockets import ConnectionClosed

from tests.examples.reference import event, eventually, running, send, start, stop
from tests.support.network import close_code
from tests.support.parties import ask, call
from tests.support.processes import run_python


async def die_of(csms, socket, message):
    with pytest.raises(ConnectionClosed):
        await ask(socket, call("fatal", *message))
    with anyio.fail_after(60):
        assert await csms.child.wait() == -signal.SIGKILL


@pytest.mark.parametrize(
    ("version", "first", "last"),
    [
        ("1.6", start(1000), stop(1, 8500)),
        ("2.0.1", event("Started", 0, {"value": 1000}), event("Ended", 1, {"value": 8500})),
    ],
)
async def test_a_kill_between_the_commit_and_the_reply_gives_one_transaction(tmp_path, version, first, last):
    stored = "SELECT id, meter_start IS NOT NULL, meter_stop IS NOT NULL FROM transactions"
    async with running(tmp_path, module="tests.examples.dying") as csms:
        await csms.register("CP1")
        async with csms.connect("CP1", version) as socket:
            await die_of(csms, socket, first)
    assert (csms.query(stored), csms.query("SELECT online FROM stations")) == ([(1, True, False)], [(True,)])

    async with running(tmp_path, module="tests.examples.dying") as csms:
        assert (await csms.station("CP1"))["online"] is False
        async with csms.connect("CP1", version) as socket:
            assert (await send(socket, first)).get("transactionId") == last[1].get("transactionId")
            await die_of(csms, socket, last)
    assert csms.query(stored) == [(1, True, True)]

    async with running(tmp_path) as csms, csms.connect("CP1", version) as socket:
        await send(socket, last)
        assert (await csms.outcomes("CP1"), csms.count("messages", "CP1")) == ([("complete", "7500")], 2)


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
