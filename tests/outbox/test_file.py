"""The outbox's file: its format, its lock and a disk that fails."""

import errno
import fcntl
import os
import shutil
import sqlite3
import stat
import threading
from contextlib import closing
from pathlib import PurePosixPath, PureWindowsPath

import pytest

from ocppj.outbox import Outbox, OutboxError, delivery
from ocppj.outbox.store import Store, file_uri
from ocppj.testing import connect
from tests.outbox.parties import HERE, READING, Backend, idle, start, station, stop
from tests.support.parties import boot_request
from tests.support.processes import run_python
from tests.support.releases import only_release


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


@pytest.mark.slow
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


async def assert_torn_commits_are_undone(folder, *arguments, env):
    assert run_python(HERE / "torn_commits.py", folder, *arguments, env=env).stderr == ""
    whole = (folder / "whole").read_bytes()
    torn = [path for path in folder.glob("*.db") if path.read_bytes() != whole]
    assert {path.name.partition("-")[0] for path in torn} == {"add", "deliver"}
    for path in folder.glob("*.db"):
        assert (await Outbox(path).waiting(), path.read_bytes() == whole) == (3, True)


@pytest.mark.slow
async def test_a_commit_that_was_killed_between_two_pages_is_undone(tmp_path):
    await assert_torn_commits_are_undone(tmp_path, env=None)


@pytest.mark.slow
@only_release("4a07978")
async def test_a_file_that_a_release_tore_and_then_called_corrupt_opens_whole(tmp_path, release):
    await assert_torn_commits_are_undone(tmp_path, "and reopen", env=release.environment)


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


async def test_the_file_and_its_journal_are_for_their_owner_alone(path):
    umask = os.umask(0)
    try:
        async with idle(Outbox(path)) as cp:
            await cp.enqueue(start())
            assert [stat.S_IMODE(each.stat().st_mode) for each in path.parent.iterdir()] == [0o600, 0o600]
    finally:
        os.umask(umask)


@pytest.mark.parametrize("lacking", ["Python", "the kernel"])
async def test_the_file_is_locked_where_f_ofd_setlk_is_missing(path, monkeypatch, lacking):
    def unknown(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    if lacking == "Python":
        monkeypatch.delattr(fcntl, "F_OFD_SETLK", raising=False)
    else:
        monkeypatch.setattr(fcntl, "fcntl", unknown)
    async with idle(Outbox(path)) as cp:
        await cp.enqueue(READING)
        with pytest.raises(OutboxError, match="in use"):
            await Outbox(path).waiting()
        if lacking == "Python":  # it is the same lock as that of a Python which has the name
            with closing(sqlite3.connect(path, timeout=0)) as db, pytest.raises(sqlite3.Error, match="locked"):
                db.execute("BEGIN EXCLUSIVE")
    assert await Outbox(path).waiting() == 1


@pytest.mark.parametrize(
    ("name", "uri"),
    [
        (PureWindowsPath(r"\\server\share\out box.db"), "file:////server/share/out%20box.db"),
        (PureWindowsPath(r"C:\data\100%.db"), "file:///C:/data/100%25.db"),
        (PurePosixPath("/data/a?b#é.db"), "file:///data/a%3Fb%23%C3%A9.db"),
    ],
)
def test_a_path_as_sqlite_wants_it(name, uri):
    assert file_uri(name) == uri


def test_sqlite_opens_the_uri_of_a_unc_path(path):
    unc = PureWindowsPath(f"/{path}")  # here its server and share are two folders
    assert unc.drive.startswith("\\\\")
    sqlite3.connect(file_uri(unc), uri=True).close()
    assert path.exists()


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
    monkeypatch.setattr(delivery, "RETRY_SECONDS", 0.01)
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
