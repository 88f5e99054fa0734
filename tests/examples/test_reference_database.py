"""The reference CSMS's file: a new one, one that a release wrote, and one from the future."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from examples.reference import ledger
from examples.reference.database import Database
from tests.examples.reference import TAG, at, event, meter_values, running, send, start, status, stop
from tests.support.processes import run_python
from tests.support.releases import only_release

BEGIN, END = {"context": "Transaction.Begin"}, {"context": "Transaction.End"}
TABLES = ("stations", "id_tags", "connectors", "transactions", "readings", "messages")
ALARM = "SecurityEventNotification", {"type": "TamperDetectionActivated", "timestamp": at(0)}


def query(file, text):
    with closing(sqlite3.connect(file, isolation_level=None)) as sql:
        return sql.execute(text).fetchall()


def dump(file):
    with closing(sqlite3.connect(file)) as sql:
        return [*sql.iterdump(), sql.execute("PRAGMA user_version").fetchone()]


def layout(file):
    columns = (
        "SELECT m.name, c.name, c.type, c.`notnull`, c.dflt_value FROM sqlite_master m, pragma_table_info(m.name) c"
    )
    return {*query(file, columns), *query(file, "SELECT type, name FROM sqlite_master")}


def named(name, *events):
    return [(action, payload | {"transactionInfo": {"transactionId": name}}) for action, payload in events]


async def fill(csms):
    await csms.register("OLD", tolerances=["LONG_STRINGS", "UNKNOWN_ENUMS"], time_zone="Europe/Berlin")
    await csms.register("NEW")
    async with csms.connect("OLD") as socket:
        await send(socket, ("BootNotification", {"chargePointVendor": "A", "chargePointModel": "B"}))
        number = (await send(socket, start(1000, 0, "x" * 30)))["transactionId"]
        power = {"measurand": "Power.Active.Import", "value": "7000"}
        await send(socket, meter_values(number, 5, {"value": "1.5", "unit": "kWh"}, power))
        await send(socket, stop(number, 8500, 10, reason="Unheard"))
        await send(socket, stop((await send(socket, start(9000, 11)))["transactionId"], 8000, 12))
        await send(socket, start(9000, 13))
        await send(socket, stop(-1))
        number = (await send(socket, start(9000, 20)))["transactionId"]
        await send(socket, ("StartTransaction", start(700, 20)[1] | {"connectorId": 2}))
        for message in (meter_values(number, 25, {"value": "9400"}), status("Charging", 20), ALARM):
            await send(socket, message)
    begun, done = event("Started", 0, BEGIN | {"value": 1000}), event("Ended", 4, END | {"value": 2000.5})
    async with csms.connect("NEW", "2.0.1") as socket:
        for message in [
            *named("marked", begun, done),
            *named("not valid in 2.1", event("Started", 0, {"value": 5}, evse={"id": -1}), done),
            *named("reused", begun, done, event("Started", 9)),
            *named("no reading", event("Started", 0), done),
            *named("too much", begun, event("Ended", 4, END | {"value": 751_090})),
        ]:
            await send(socket, message)


async def listings(csms):
    return [(await csms.http.get(f"/api/{name}")).json()[::-1] for name in ("stations", "transactions")]


@pytest.fixture(scope="module")
async def format_0(anyio_backend, release, tmp_path_factory):
    """The folder of a released CSMS that was killed, and what its routes said."""
    folder = tmp_path_factory.mktemp("format-0")
    async with running(folder, release=release) as csms:
        await fill(csms)
        return folder, await listings(csms)


@pytest.fixture
def old_file(format_0, tmp_path):
    return shutil.copytree(format_0[0] / "data", tmp_path / "data") / "csms.db"


@pytest.mark.slow
@only_release("4a07978")
async def test_a_released_database_opens_whole_and_keeps_its_energy(format_0, old_file, tmp_path):
    stations, transactions = format_0[1]
    rows = {table: query(old_file, f"SELECT * FROM {table}") for table in TABLES}
    assert (query(old_file, "PRAGMA user_version"), all(rows.values())) == ([(0,)], True)
    assert [each["energy_wh"] for each in transactions if each["energy_wh"]] == [
        *("7500", "400", "0", "1000.5", "1995.5", "750090")
    ]
    transactions = [*transactions[:-1], transactions[-1] | {"state": "meter jumped", "energy_wh": None}]

    Database(old_file).close()
    for table in TABLES:
        kept = [row[: len(rows[table][0])] for row in query(old_file, f"SELECT * FROM {table}")]
        assert kept == rows[table]
    async with running(tmp_path) as csms:
        now = await listings(csms)
        for old, new in zip(stations + transactions, now[0] + now[1], strict=True):
            old = {name: value for name, value in old.items() if name not in ("online", "last_seen")}
            assert new | old == new
        assert now[1][-1]["metered_wh"] == "750090"
        assert [(each["kind"], each["payload"]) for each in await csms.events("OLD")] == [ALARM]
        async with csms.connect("OLD") as socket:
            resent = await send(socket, start(9000, 20))
            assert resent == {"transactionId": transactions[4]["id"], "idTagInfo": {"status": "Accepted"}}
            await send(socket, stop(resent["transactionId"], 9900, idTag=TAG))
        assert (await csms.outcomes("OLD"))[4:] == [("complete", "900"), ("running", "0")]

    Database(tmp_path / "new.db").close()
    assert layout(old_file) ^ layout(tmp_path / "new.db") == {("transactions", "is_reused", "INTEGER", 1, "0")}


@only_release("4a07978")
async def test_the_energy_is_kept_even_if_the_old_messages_were_deleted(old_file):
    query(old_file, "DELETE FROM messages")
    Database(old_file).close()
    metered = "SELECT metered_wh, doubts FROM transactions WHERE started_at AND meter_start AND meter_stop"
    assert query(old_file, metered) == [
        *(("7500", "[]"), (None, '["meter went back"]'), ("1000.5", "[]")),
        *(("1995.5", "[]"), (None, '["id reused"]'), ("750090", "[]")),
    ]


@only_release("4a07978")
async def test_a_migration_that_fails_changes_nothing(old_file, monkeypatch):
    before, settle = dump(old_file), ledger.settle
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(ledger, "settle", lambda sql, number: settle(sql, number) if number < 4 else 1 / 0)
        Database(old_file)
    assert dump(old_file) == before
    Database(old_file).close()
    assert query(old_file, "PRAGMA user_version") == [(1,)]


def test_a_newer_format_is_refused_and_left_alone(tmp_path):
    query(file := tmp_path / "csms.db", "PRAGMA user_version = 2")
    before = file.read_bytes()
    with pytest.raises(sqlite3.DatabaseError, match="has format 2"):
        Database(file)
    assert file.read_bytes() == before


def test_a_new_file_is_for_its_owner_alone_and_its_path_is_no_uri(tmp_path):
    (folder := tmp_path / "a?b#c%41").mkdir(mode=0o777)
    umask = os.umask(0)
    try:
        with closing(Database(f"/{folder}/csms.db")):  # two slashes in front, as in a UNC path
            modes = {file.name: file.stat().st_mode & 0o777 for file in folder.iterdir()}
    finally:
        os.umask(umask)
    assert modes == dict.fromkeys(["csms.db", "csms.db-wal", "csms.db-shm"], 0o600)


AS_ON_WINDOWS = """
import mimetypes, sys, zoneinfo
zoneinfo.reset_tzpath([])
sys.modules.update(dict.fromkeys(["tzdata", "fcntl", "resource", "termios", "pwd", "grp"]))
mimetypes.add_type("text/plain", ".js")
from examples.reference import __main__, web
web.create_app(None, None, "token")
print(mimetypes.guess_type("page.js")[0])
"""


@pytest.mark.slow
def test_it_loads_without_time_zones_or_unix_modules_and_serves_its_script_as_one():
    done = run_python("-c", AS_ON_WINDOWS)
    assert (done.stdout, done.stderr) == ("text/javascript\n", "")
