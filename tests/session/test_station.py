"""Reconnecting, on trio's fake clock."""

from itertools import pairwise

import anyio
import pytest

from ocppj import (
    Admission,
    Backoff,
    ConnectionLost,
    Limits,
    NotConnected,
    QueueFull,
    Station,
    StationState,
    Unauthorized,
    UnknownStation,
    v16,
)
from ocppj.testing import connect
from tests.support.parties import Hold, backend, boot_request, booting, echo, heartbeat, open_csms, outcome, transfer


@pytest.fixture
def anyio_backend():
    return backend("virtual")


class Admissions:
    def __init__(self):
        self.refusal, self.times, self.passwords = None, [], []

    async def __call__(self, handshake):
        self.times.append(anyio.current_time())
        self.passwords.append(handshake.password)
        if self.refusal:
            raise self.refusal
        return Admission()

    def waits(self):
        return [later - earlier for earlier, later in pairwise(self.times)]


def station(backoff, *handlers, **options):
    return Station("ws://test", "CP1", *handlers, versions=[v16.VERSION], backoff=backoff, **options)


@pytest.mark.parametrize("refusal", [UnknownStation, Unauthorized, NotConnected])
async def test_the_wait_doubles_up_to_its_limit_and_starts_over_after_a_success(refusal):
    admissions = Admissions()
    csms = open_csms(authenticate=admissions)
    async with connect(csms, station(Backoff(5, 0, 3))) as cp:
        admissions.refusal = refusal
        csms.connections["CP1"].close()
        await anyio.sleep(120)
        assert (cp.state, type(cp.last_failure), cp.version) == (StationState.WAITING, refusal, None)
        admissions.refusal = None
        await cp.wait_for(StationState.CONNECTED)
        csms.connections["CP1"].close()
        await cp.wait_for(StationState.WAITING)
        assert isinstance(cp.last_failure, ConnectionLost)
        await cp.wait_for(StationState.CONNECTED)
        assert admissions.waits() == [5, 10, 20, 40, 40, 40, 5]
    assert cp.state is StationState.CLOSED


async def test_each_wait_has_a_new_random_part():
    admissions = Admissions()
    csms = open_csms(authenticate=admissions)
    async with connect(csms, station(Backoff(5, 10, 0))):
        admissions.refusal = Unauthorized
        csms.connections["CP1"].close()
        await anyio.sleep(1000)
    assert all(5 <= wait <= 15 for wait in admissions.waits())
    assert len(set(admissions.waits())) > 50


async def test_backoff_and_password_can_change_while_it_runs():
    admissions = Admissions()
    csms = open_csms(authenticate=admissions)
    async with connect(csms, station(Backoff(5, 0, 0), password="old")) as cp:
        cp.backoff, cp.password = Backoff(77, 0, 0), b"new"
        csms.connections["CP1"].close()
        await anyio.sleep(100)
        assert "new" not in repr(cp)
    assert (admissions.waits(), admissions.passwords) == ([77], [b"old", b"new"])


async def test_offline_a_call_waits_within_its_timeout_and_the_waiters_are_bounded():
    admissions, results = Admissions(), []
    csms = open_csms(authenticate=admissions)
    async with connect(csms, station(Backoff(10, 0, 0), limits=Limits(outgoing_calls=1))) as cp:
        admissions.refusal = Unauthorized
        csms.connections["CP1"].close()
        await cp.wait_for(StationState.WAITING)
        with pytest.raises(NotConnected, match=r"within 15 s.*HTTP 401"):
            await cp.call(transfer("lost"), timeout=15)
        with pytest.raises(TimeoutError):
            await cp.wait_for(StationState.CONNECTED, timeout=1)
        admissions.refusal = None
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, results, cp.call(transfer("kept"), timeout=15))
            await anyio.sleep(1)
            with pytest.raises(QueueFull):
                await cp.call(transfer("too many"))
    assert (results[0].data, anyio.current_time()) == ("kept", 20)
    with pytest.raises(NotConnected, match="async with"):
        await cp.call(transfer("closed"))


async def test_it_neither_resends_nor_boots_again():
    hold, frames, results = Hold(), [], []
    csms = open_csms(booting(), heartbeat(), echo(before=hold), observer=frames.append)
    async with connect(csms, station(Backoff(1, 0, 0))) as cp, anyio.create_task_group() as tasks:
        await cp.call(boot_request())
        tasks.start_soon(outcome, results, cp.call(transfer("once")))
        await anyio.sleep(1)
        csms.connections["CP1"].close()
        await anyio.sleep(100)
        await cp.call(v16.HeartbeatRequest())
    assert isinstance(results[0], ConnectionLost)
    sent = [frame.data.split('"')[3] for frame in frames if frame.direction == "incoming"]
    assert sent == ["BootNotification", "DataTransfer", "Heartbeat"]


async def test_a_running_handler_neither_delays_the_reconnect_nor_is_cut_short():
    hold, admissions = Hold(), Admissions()
    csms = open_csms(authenticate=admissions)
    async with (
        connect(csms, station(Backoff(1, 0, 0), echo(side="Station", before=hold))),
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(outcome, [], csms.call("CP1", transfer("slow")))
        await anyio.sleep(1)
        csms.connections["CP1"].close()
        await anyio.sleep(10)
        hold.release()
        await anyio.sleep(1)
    assert (admissions.waits(), hold.finished) == ([2], ["slow"])


async def test_leaving_the_block_lets_a_quick_handler_reply():
    async def briefly(request, context):
        await anyio.sleep(1)

    csms, results = open_csms(), []
    async with (
        anyio.create_task_group() as tasks,
        connect(csms, station(Backoff(), echo(side="Station", before=briefly))),
    ):
        tasks.start_soon(outcome, results, csms.call("CP1", transfer("last")))
        await anyio.sleep(0.5)
    assert results[0].data == "last"


def test_a_huge_repeat_count_does_not_overflow():
    assert Backoff(0, 0, 10**6).delay(10**6) == 0
