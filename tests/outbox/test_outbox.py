import json
import random
import shutil
import signal
import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import anyio
import pytest

from ocppj import (
    Admission,
    CallError,
    CallTimeout,
    ConnectionLost,
    QueueFull,
    Station,
    Tolerance,
    Unauthorized,
    WrongVersion,
    v16,
    v201,
)
from ocppj.outbox import Outbox, OutboxError, delivery
from ocppj.outbox.store import Store
from ocppj.testing import connect
from tests.support.network import flaky, serving
from tests.support.parties import (
    NOW,
    QUICK,
    boot_request,
    booting,
    echo,
    handler,
    hang_up,
    heartbeat,
    open_csms,
    transfer,
    virtual_clock,
)
from tests.support.processes import line_from, python, run_python

HERE = Path(__file__).parent
both_backends = pytest.mark.parametrize("anyio_backend", ["asyncio", "trio"])


@pytest.fixture
def no_threads(monkeypatch):
    """A virtual clock would run on while a thread waits for the disk."""

    async def run_here(work, *arguments, limiter=None):
        await anyio.lowlevel.checkpoint()
        return work(*arguments)

    monkeypatch.setattr(anyio.to_thread, "run_sync", run_here)


def start(wh=0):
    return v16.StartTransactionRequest(connector_id=1, id_tag="A", meter_start=wh, timestamp=NOW)


def stop(wh=0):
    return v16.StopTransactionRequest(transaction_id=0, meter_stop=wh, timestamp=NOW)


READING = v16.MeterValuesRequest(connector_id=1, meter_value=[])


class Backend:
    """A CSMS that notes what arrives. A transaction's id is its first reading plus 100."""

    def __init__(self, statuses=None):
        self.arrivals, self.refusals, self.is_open = [], 0, True
        answers = {
            v16.StartTransactionHandler: lambda request: v16.StartTransactionResponse(
                id_tag_info={"status": "Accepted"}, transaction_id=request.meter_start + 100
            ),
            v16.StopTransactionHandler: lambda _: v16.StopTransactionResponse(),
            v16.MeterValuesHandler: lambda _: v16.MeterValuesResponse(),
        }
        handlers = [handler(protocol, self._noting(answer)) for protocol, answer in answers.items()]
        self.csms = open_csms(booting(statuses=statuses), heartbeat(), *handlers, authenticate=self._authenticate)

    async def _authenticate(self, handshake):
        if not self.is_open:
            raise Unauthorized
        return Admission()

    def _noting(self, answer):
        def note(request, context):
            self.arrivals.append((context.message_id, request, anyio.current_time()))
            if self.refusals:
                self.refusals -= 1
                raise CallError("InternalError")
            return answer(request)

        return note

    @property
    def transaction_ids(self):
        return [getattr(request, "transaction_id", "start") for _, request, _ in self.arrivals]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out box?.db"


def station(outbox, identity="CP1", url="ws://test", **options):
    return Station(url, identity, **{"versions": [v16.VERSION], "backoff": QUICK, "outbox": outbox} | options)


def idle(outbox, identity="CP1", **options):
    """A station that never boots, so nothing leaves its outbox."""
    return connect(open_csms(), station(outbox, identity, **options))


@both_backends
async def test_delivery_waits_for_an_accepted_boot_and_calls_overtake_it(path):
    backend, outbox = Backend(["Pending", "Accepted"]), Outbox(path)
    async with connect(backend.csms, station(outbox)) as cp:
        tickets = [await cp.enqueue(start(wh)) for wh in range(5)]
        await cp.call(v16.HeartbeatRequest())
        await cp.call(boot_request())
        with pytest.raises(CallTimeout, match="still in the outbox"):
            await tickets[0].response(timeout=0.1)
        assert (await outbox.waiting(), backend.arrivals) == (5, [])
        await cp.call(boot_request())
        assert [(await ticket.response()).transaction_id for ticket in tickets] == [100, 101, 102, 103, 104]
        assert await outbox.waiting() == 0
    assert [message_id for message_id, _, _ in backend.arrivals] == [ticket.message_id for ticket in tickets]


@both_backends
async def test_a_transaction_gets_its_id_later_and_across_restarts(path):
    backend = Backend()
    async with idle(Outbox(path)) as cp:
        left_behind = await cp.enqueue(start(1), transaction="left")
        await cp.enqueue(start(2), transaction="right")
        await cp.enqueue(READING, transaction="left")
    with pytest.raises(ConnectionLost, match="still in the outbox"):
        await left_behind.response()
    assert await Outbox(path).transaction_id("left") is None
    async with connect(backend.csms, station(Outbox(path))) as cp:
        await cp.call(boot_request())
        await (await cp.enqueue(stop(), transaction="right")).response()
    async with connect(backend.csms, station(outbox := Outbox(path))) as cp:
        assert await outbox.transaction_id("left") == 101
        await cp.enqueue(stop(), transaction="left")
        await cp.enqueue(start(3), transaction="left")
        await cp.enqueue(READING)
        last = await cp.enqueue(stop(), transaction="left")
        await cp.call(boot_request())
        await last.response()
    assert backend.transaction_ids == ["start", "start", 101, 102, 101, "start", None, 103]
    assert backend.arrivals[0][0] == left_behind.message_id
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("SELECT count(*) FROM transactions").fetchone() == (0,)


@virtual_clock
async def test_a_refused_message_is_retried_set_aside_and_can_be_queued_again(path, no_threads):
    backend, outbox = Backend(), Outbox(path, attempts=3, retry_interval=60)
    backend.refusals = 3
    async with connect(backend.csms, station(outbox)) as cp:
        await cp.call(boot_request())
        ticket, after = await cp.enqueue(start(), transaction="t"), await cp.enqueue(stop(), transaction="t")
        with pytest.raises(CallError):
            await ticket.response()
        await after.response()
    times = [time - backend.arrivals[0][2] for _, _, time in backend.arrivals]
    assert (times, backend.transaction_ids) == (pytest.approx([0, 60, 180, 180]), ["start"] * 3 + [-1])
    (aside,) = await outbox.set_aside()
    assert (aside.message_id, aside.payload, aside.reason) == (ticket.message_id, start().to_json(), "InternalError")
    async with connect(backend.csms, station(outbox)) as cp:
        await cp.call(boot_request())
        await outbox.requeue(aside.message_id)
        await (await cp.enqueue(READING)).response()
        with pytest.raises(KeyError):
            await outbox.requeue(aside.message_id)
    assert [message_id for message_id, _, _ in backend.arrivals].count(ticket.message_id) == 4
    assert await outbox.set_aside() == []


@both_backends
async def test_time_offline_uses_up_no_tries_and_a_resend_keeps_its_id(path):
    ids = []

    async def drop(request, context):
        ids.append(context.message_id)
        if len(ids) < 6:
            await hang_up(csms.connections["CP1"])

    csms = open_csms(booting(), echo(before=drop))
    async with connect(csms, station(Outbox(path, attempts=1))) as cp:
        await cp.call(boot_request())
        ticket = await cp.enqueue(transfer("x"))
        assert (await ticket.response()).data == "x"
    assert ids == [ticket.message_id] * 6


@virtual_clock
@pytest.mark.parametrize("is_alive", [False, True])
async def test_silence_uses_up_tries_only_on_a_link_that_shows_life(path, no_threads, is_alive):
    csms, outbox = open_csms(booting(), heartbeat()), Outbox(path, attempts=2, retry_interval=60)
    async with connect(csms, station(outbox)) as cp:
        await cp.call(boot_request())
        transport = cp._session.channel.transport
        send = transport.send

        async def lose_transfers(text):
            if "DataTransfer" not in text:
                await send(text)

        transport.send = lose_transfers
        await cp.enqueue(transfer("x"))
        for _ in range(8):
            await anyio.sleep(50)
            if is_alive:
                await cp.call(v16.HeartbeatRequest(), timeout=60)
        assert len(await outbox.set_aside()) == is_alive


async def test_a_message_of_another_version_is_set_aside(path):
    outbox = Outbox(path)
    async with connect(Backend().csms, station(outbox, versions=[v201.VERSION, v16.VERSION])) as cp:
        other, fitting = await cp.enqueue(v201.HeartbeatRequest()), await cp.enqueue(READING)
        await cp.call(boot_request())
        await fitting.response()
        with pytest.raises(WrongVersion):
            await other.response()
    assert [(each.version, each.action) for each in await outbox.set_aside()] == [("2.0.1", "Heartbeat")]


async def test_a_message_built_with_a_tolerance_is_delivered_whole(path):
    request = v16.DataTransferRequest.from_json(json.dumps({"vendorId": "v" * 300}), tolerance=Tolerance.ALL)
    frames = []
    async with connect(
        open_csms(booting(), echo(), tolerance=Tolerance.ALL, observer=frames.append), station(Outbox(path))
    ) as cp:
        await cp.call(boot_request())
        await (await cp.enqueue(request)).response()
    assert "v" * 300 in frames[2].data


async def test_mistakes_and_a_full_queue_store_nothing(path):
    outbox = Outbox(path, size=1)
    async with idle(outbox) as cp:
        for request, transaction, error in [
            (boot_request(), None, "with call"),
            (stop(), "never started", "enqueue its StartTransaction"),
            (transfer("x"), "t", "transaction= is for"),
            (v201.HeartbeatRequest(), None, "does not offer"),
        ]:
            with pytest.raises((ValueError, WrongVersion), match=error):
                await cp.enqueue(request, transaction=transaction)
        await cp.enqueue(READING)
        with pytest.raises(QueueFull):
            await cp.enqueue(READING)
    assert await outbox.waiting() == 1
    with pytest.raises(ValueError, match="attempts"):
        Outbox(path, attempts=0)


async def test_disk_work_stays_off_the_event_loop(path, monkeypatch):
    threads, connect_db = set(), sqlite3.connect

    def traced(*arguments, **options):
        db = connect_db(*arguments, **options)
        db.set_trace_callback(lambda _: threads.add(threading.current_thread()))
        return db

    monkeypatch.setattr(sqlite3, "connect", traced)
    async with connect(Backend().csms, station(Outbox(path))) as cp:
        await cp.call(boot_request())
        await (await cp.enqueue(READING)).response()
    assert threads
    assert threading.current_thread() not in threads


def test_the_work_for_a_message_does_not_grow_with_the_queue(path):
    """Counted in SQLite's own instructions. The benchmarks have the time."""

    def instructions():
        steps = []
        store._db.set_progress_handler(lambda: steps.append(1), 1)
        store.add(f"probe {store.waiting}", "1.6", "StartTransaction", "{}", "t", 10**6)
        store.delivered(store.first(), 1)
        store._db.set_progress_handler(None, 1)
        return len(steps)

    with closing(Store(path, "CP1")) as store:
        store._db.execute("PRAGMA synchronous = OFF")
        counts = []
        for size in (1000, 10_000):
            while store.waiting < size:
                store.add(f"{size} {store.waiting}", "1.6", "StartTransaction", "{}", "t", 10**6)
            counts.append(instructions())
    assert counts[1] <= counts[0] * 1.1


def edit(statement):
    def change(path):
        with closing(sqlite3.connect(path)) as db, db:
            db.execute(statement)

    return change


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (edit("PRAGMA user_version = 2"), "has format 2"),
        (edit("UPDATE station SET identity = 'CP2'"), "belongs to the station 'CP2'"),
        (edit("PRAGMA application_id = 0"), "is not an outbox"),
        (edit("DELETE FROM station"), "is corrupt"),
        (lambda path: path.write_bytes(b"my notes\n" * 100), "is corrupt, or is not an outbox"),
        (lambda path: path.write_bytes(path.read_bytes()[:-5000]), "is corrupt"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8192] + b"\x07" * 8192), "is corrupt"),
    ],
)
async def test_a_file_that_cannot_be_used_is_a_clear_error_and_is_left_as_it_is(path, damage, cause):
    shutil.copy(HERE / "format-1.db", path)
    damage(path)
    before = path.read_bytes()
    with pytest.raises(OutboxError, match=cause):
        await idle(Outbox(path)).__aenter__()
    assert path.read_bytes() == before


async def test_a_missing_folder_or_file(path):
    with pytest.raises(OutboxError, match="folder exists"):
        await idle(Outbox(path / "deeper.db")).__aenter__()
    with pytest.raises(OutboxError, match="cannot be opened"):
        await Outbox(path).waiting()
    assert not path.exists()


async def test_a_second_process_or_station_is_refused(path):
    script = "import anyio, sys; from ocppj.outbox import Outbox; anyio.run(Outbox(sys.argv[1]).waiting)"
    async with idle(Outbox(path)) as cp:
        await cp.enqueue(READING)
        with pytest.raises(OutboxError, match="in use"):
            await idle(Outbox(path)).__aenter__()
        assert "is in use by another process" in run_python("-c", script, path).stderr
        await cp.enqueue(READING)
    assert await Outbox(path).waiting() == 2


async def test_a_full_disk_refuses_the_new_message_and_keeps_the_rest(path):
    outbox, backend = Outbox(path), Backend()
    async with connect(backend.csms, station(outbox)) as cp:
        db = outbox._delivery.store._db
        db.execute("PRAGMA max_page_count = 1")  # SQLite reports this exactly as it does ENOSPC
        kept = []
        with pytest.raises(OutboxError, match="disk is full"):
            for wh in range(1000):
                kept.append(await cp.enqueue(start(wh)))
        assert await outbox.waiting() == len(kept) > 0
        await cp.call(boot_request())
        await kept[-1].response()
        await (await cp.enqueue(READING)).response()
    assert len(backend.arrivals) == len(kept) + 1


async def test_a_disk_that_fails_during_delivery_sends_nothing_twice(path, monkeypatch, caplog):
    monkeypatch.setattr(delivery, "PAUSE", 0.01)
    outbox, backend = Outbox(path), Backend()
    async with connect(backend.csms, station(outbox)) as cp:
        ticket, store = await cp.enqueue(READING), outbox._delivery.store
        delivered, failures = store.delivered, [OutboxError("full")] * 3

        def failing(*arguments):
            if failures:
                raise failures.pop()
            delivered(*arguments)

        store.delivered = failing
        await cp.call(boot_request())
        await ticket.response()
    assert (len(backend.arrivals), "delivery is held up" in caplog.text) == (1, True)


async def test_a_file_of_format_1_opens_whole(path):
    shutil.copy(HERE / "format-1.db", path)
    backend, outbox = Backend(), Outbox(path)
    assert [(each.version, each.action, each.payload) for each in await outbox.set_aside()] == [
        ("2.0.1", "Heartbeat", "{}")
    ]
    assert (await outbox.waiting(), await outbox.transaction_id("running")) == (3, 101)
    async with connect(backend.csms, station(outbox)) as cp:
        await cp.call(boot_request())
        await (await cp.enqueue(stop(9), transaction="running")).response()
    assert [request for _, request, _ in backend.arrivals] == [
        READING.model_copy(update={"transaction_id": 101}),
        start(2),
        stop(3).model_copy(update={"transaction_id": 102}),
        stop(9).model_copy(update={"transaction_id": 101}),
    ]


async def test_nothing_is_lost_to_50_kills_and_a_flaky_link(path, untraced):
    backend, chance, accepted = Backend(), random.Random(1), []
    async with serving(backend.csms) as url:
        async with flaky(url, seed=1, cut=0.04, stall=0.05, fragment=0.2) as through:
            for life in range(1, 51):
                async with python(HERE / "crashing_station.py", through, path, life * 10_000) as child:
                    accepted.append(int(await line_from(child)))
                    await anyio.sleep(chance.uniform(0, 0.8))
                    child.kill()
                    accepted += map(int, (await child.stdout.read()).split())
                    assert await child.wait() == -signal.SIGKILL
        arrived_under_fire = len(backend.arrivals)
        async with station(outbox := Outbox(path, retry_interval=0.01), url=url) as cp:
            await cp.call(boot_request())
            await (await cp.enqueue(READING)).response(timeout=120)
            assert await outbox.set_aside() == []
    messages = {message_id: request for message_id, request, _ in backend.arrivals[:-1]}
    firsts = [getattr(request, "meter_start", None) or request.meter_stop for request in messages.values()]
    assert firsts == sorted(set(firsts)), "in order, and each under one id"
    assert set(accepted) <= set(firsts)
    assert all(each.transaction_id == each.meter_stop + 99 for each in messages.values() if hasattr(each, "meter_stop"))
    assert arrived_under_fire > 0
    assert len(backend.arrivals) - 1 > len(messages), "some were sent twice, or the test is too gentle"
