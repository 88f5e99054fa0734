"""States that must not last until a person steps in."""

import asyncio
import os
import shutil
import sqlite3
import threading
from contextlib import AsyncExitStack, closing, suppress

import anyio
import pytest

from ocppj import ConnectionLost, Limits, LocalController, allow_anyone
from ocppj.outbox import Outbox, OutboxError, delivery, store
from ocppj.testing import connect
from tests.outbox.parties import READING, both_backends, idle, station
from tests.support.network import serving
from tests.support.parties import (
    Hold,
    boot_request,
    booting,
    echo,
    hang_up,
    heartbeat,
    open_csms,
    outcome,
    transfer,
    until,
    virtual_clock,
)
from tests.support.processes import line_from, python, run_python


@pytest.mark.slow
@pytest.mark.parametrize("is_relayed", [False, True])
@pytest.mark.parametrize("size", [70_000, 2_000_000])
async def test_a_message_that_is_too_big_uses_up_its_tries(path, host, is_relayed, size):
    outbox, csms = Outbox(path, retry_interval=0), open_csms(booting(), echo(), limits=Limits(message_size=2**16))
    async with AsyncExitStack() as stack:
        url = await stack.enter_async_context(serving(csms, host))
        if is_relayed:
            controller = LocalController(
                url, authenticate=allow_anyone, compression=False, limits=Limits(bytes_per_second=2**40)
            )
            url = await stack.enter_async_context(serving(controller))
        cp = await stack.enter_async_context(station(outbox, url=url, compression=False))
        await cp.call(boot_request())
        big, behind = await cp.enqueue(transfer("x" * size)), await cp.enqueue(transfer("small"))
        assert (await behind.response(timeout=120)).data == "small"
        with pytest.raises(ConnectionLost, match="1009"):
            await big.response()
    assert [each.message_id for each in await outbox.set_aside()] == [big.message_id]


def hanging_up(is_fatal, seen):
    """A CSMS that drops the link, with no word of why, on each call for which `is_fatal` says so."""

    async def drop(call, proceed):
        seen.append(call.action)
        if is_fatal(call):
            await hang_up(csms.connections["CP1"])
        return await proceed(call.request)

    csms = open_csms(booting(), heartbeat(), echo(), middleware=[drop])
    return csms


@pytest.mark.slow
@both_backends
async def test_a_message_that_always_ends_a_working_connection_is_set_aside_in_the_end(path):
    seen, outbox = [], Outbox(path, attempts=2, retry_interval=0)
    csms = hanging_up(lambda call: getattr(call.request, "data", "") == "poison", seen)
    async with connect(csms, station(outbox)) as cp:
        await cp.call(boot_request())
        await cp.enqueue(transfer("poison"))
        await (await cp.enqueue(transfer("behind"))).response(timeout=120)
    assert (seen.count("DataTransfer"), seen.count("Heartbeat")) == (2 * 30 + 1, 2 * 20)
    assert "30 connections in a row" in (await outbox.set_aside())[0].reason


@pytest.mark.slow
@both_backends
async def test_a_link_that_drops_on_any_call_sets_nothing_aside(path):
    seen, outbox = [], Outbox(path, attempts=1, retry_interval=0)
    async with connect(hanging_up(lambda call: 1 < len(seen) < 100, seen), station(outbox)) as cp:
        await cp.call(boot_request())
        assert (await (await cp.enqueue(transfer("x"))).response(timeout=120)).data == "x"


@virtual_clock
async def test_a_message_that_never_had_its_turn_uses_up_no_try(path, no_threads):
    hold, outbox = Hold(), Outbox(path, attempts=1, retry_interval=0)
    async with connect(open_csms(booting(), echo(before=hold)), station(outbox)) as cp:
        await cp.call(boot_request())
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(outcome, [], cp.call(transfer("slow"), timeout=3600))
            await until(lambda: hold.entered)
            ticket = await cp.enqueue(transfer("x"))
            await anyio.sleep(3000)
            hold.release()
        assert (await ticket.response()).data == "x"


async def test_a_middleware_that_holds_up_delivery_is_logged(path, caplog, monkeypatch):
    monkeypatch.setattr(delivery, "RETRY_SECONDS", 0.01)
    errors = [ConnectionLost("a proxy of ours"), delivery.NotConnected("a database of ours")]

    async def failing(call, proceed):
        if call.action == "DataTransfer" and errors:
            raise errors.pop()
        return await proceed(call.request)

    async with connect(open_csms(booting(), echo()), station(Outbox(path, attempts=1), middleware=[failing])) as cp:
        await cp.call(boot_request())
        await (await cp.enqueue(transfer("x"))).response(timeout=60)
    assert caplog.text.count("DataTransfer is held up: a") == 2


@both_backends
async def test_an_outbox_never_locks_itself_out(path):
    outbox, counts = Outbox(path), []
    async with idle(outbox) as cp:
        await cp.enqueue(READING)

    async def keep_asking():
        while len(counts) < 60:
            counts.append(await outbox.waiting() + len(await outbox.set_aside()))

    async with anyio.create_task_group() as tasks:
        for _ in range(4):
            tasks.start_soon(keep_asking)
        while len(counts) < 60:
            async with idle(outbox):
                pass
    assert set(counts) == {1}


async def test_a_station_that_is_cancelled_while_it_opens_the_file_leaves_it_free(path, monkeypatch):
    entered, release, real = threading.Event(), threading.Event(), store.Store

    def slow(*arguments):
        entered.set()
        release.wait(20)
        return real(*arguments)

    monkeypatch.setattr(store, "Store", slow)
    task = asyncio.create_task(station(Outbox(path), url="ws://127.0.0.1:9").__aenter__())
    await until(entered.is_set)
    task.cancel()
    await anyio.lowlevel.checkpoint()
    release.set()
    with suppress(asyncio.CancelledError):
        await task
    assert await Outbox(path).waiting() == 0


async def test_the_lock_survives_a_backup_and_keeps_out_plain_sqlite_too(path, tmp_path):
    ours = "import anyio, sys; from ocppj.outbox import Outbox; anyio.run(Outbox(sys.argv[1]).waiting)"
    plain = "import sqlite3, sys; sqlite3.connect(sys.argv[1], timeout=0).execute('BEGIN EXCLUSIVE')"
    async with idle(Outbox(path)) as cp:
        await cp.enqueue(READING)
        shutil.copy(path, tmp_path / "backup.db")
        with pytest.raises(OutboxError, match="in use"):
            await Outbox(path).waiting()
        assert "is in use by another process" in run_python("-c", ours, path).stderr
        assert "database is locked" in run_python("-c", plain, path).stderr
    assert await Outbox(tmp_path / "backup.db").waiting() == 1
    with closing(sqlite3.connect(path)) as db:
        db.execute("BEGIN EXCLUSIVE")
        with pytest.raises(OutboxError, match="in use"):
            await Outbox(path).waiting()


FORKING = """
import os, sys
from pathlib import Path
from ocppj.outbox.store import Store
store = Store(Path(sys.argv[1]), "CP1")
if not os.fork():
    print(os.getpid(), flush=True)
    os.close(1)
sys.stdin.read()
"""


async def test_a_forked_child_does_not_keep_the_lock_of_a_parent_that_was_killed(path):
    reading, writing = os.pipe()
    try:
        async with python("-c", FORKING, path, stdin=reading) as parent:
            child = int(await line_from(parent))
            with pytest.raises(OutboxError, match="in use"):
                await Outbox(path).waiting()
        os.kill(child, 0)  # it is still there
        assert await Outbox(path).waiting() == 0
    finally:
        os.close(reading)
        os.close(writing)
