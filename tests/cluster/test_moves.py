"""What follows a station from node to node: the newest answer to its BootNotification, and the online flag."""

import re
import sqlite3
import time
from contextlib import closing, contextmanager
from itertools import permutations

import anyio
import pytest

from ocppj import v16
from ocppj.cluster import member
from ocppj.testing import connect_raw
from tests.cluster.nodes import charger_on, node, running
from tests.support.network import charger
from tests.support.parties import admitting, ask, boot, booting, call, heartbeat, is_barred, until
from tests.support.places import ROOT

CHANGES = [("Pending", "Accepted"), ("Accepted", "Rejected")]


def answering(broker, *statuses, **options):
    return node(broker, heartbeat(), booting(statuses=list(statuses)), **options)


def status_on(csms, identity="CP1"):
    with csms._server.records.borrowed(identity) as record:
        return record.registration.status


async def hears_all_from(listener, speaker):
    """News keeps its order, so this boots one more station and waits for that."""
    identity = f"last{time.monotonic_ns()}"
    async with charger_on(speaker, identity) as socket:
        await boot(socket)
    await until(lambda: status_on(listener, identity))


@contextmanager
def held_up(cluster):
    """What a node sends reaches the broker only after the block."""
    stream, held = cluster._broker._connection.client._transport, []
    write, writelines = stream.write, stream.writelines
    stream.write, stream.writelines = held.append, held.extend
    yield held
    stream.write, stream.writelines = write, writelines
    writelines(held)


@pytest.mark.parametrize(("older", "newer"), CHANGES)
async def test_a_node_that_still_holds_a_dead_socket_takes_the_newer_answer(broker, monkeypatch, older, newer):
    monkeypatch.setattr(member, "must_yield", lambda *_: False)  # the boot comes before the nodes have agreed
    async with answering(broker, newer) as (a, _), answering(broker, older) as (b, _), charger_on(b) as half_open:
        await boot(half_open)
        async with charger_on(a) as socket:
            await boot(socket)
        await hears_all_from(b, a)
        assert "CP1" in b.connections
        async with charger_on(b) as socket:
            assert await is_barred(socket) == (newer != "Accepted")


@pytest.mark.parametrize("stalls", [None])  # a clock that jumps cannot tell news that was held up
@pytest.mark.parametrize(("older", "newer"), CHANGES)
async def test_an_older_answer_whose_news_was_held_up_wins_nowhere(broker, older, newer):
    async with answering(broker, newer) as (a, _), answering(broker, older) as (b, slow), node(broker) as (c, _):
        async with charger_on(b) as old:
            await until(lambda: c._member._boots.knows(b._member._name) and a._member._boots.knows(b._member._name))
            with held_up(slow):
                await boot(old)
                await anyio.sleep(0.3)
                async with charger_on(a) as new:
                    await boot(new)
                await until(lambda: status_on(c) == newer)
        for csms in (a, c):
            await hears_all_from(csms, b)
        await hears_all_from(b, a)
        assert [status_on(csms) for csms in (a, b, c)] == [newer] * 3


@pytest.mark.parametrize("stalls", [None])
async def test_news_that_was_held_up_does_not_replace_the_applications_own_record(broker):
    async with node(broker, authenticate=admitting(registration="Accepted")) as (a, _):
        async with answering(broker, "Pending") as (b, slow), charger_on(b) as old:
            await until(lambda: a._member._boots.knows(b._member._name))
            with held_up(slow):
                await boot(old)
                await anyio.sleep(0.3)
                async with charger_on(a):
                    pass
            await hears_all_from(a, b)
            assert status_on(a) == "Accepted"


@pytest.mark.parametrize("order", list(permutations("abc")))
def test_answers_are_ordered_whatever_the_clocks_say_and_however_the_news_comes(monkeypatch, order):
    ahead, given_at, now = {"a": 3600, "b": -3600, "c": 0}, {"a": 1, "b": 2, "c": 3}, 0.001
    monkeypatch.setattr(time, "monotonic", lambda: now)
    boots = member.BootOrder(size=10)
    for name, seconds in ahead.items():
        boots.compare_clocks(name, seconds)
    now, taken = 40, []
    for name in order:
        boots.compare_clocks(name, given_at[name] + ahead[name])
        taken += name * boots.take("CP1", name, given_at[name] + ahead[name])
    assert taken[-1] == "c"


def test_a_clock_that_stood_still_is_compared_anew_and_old_stations_are_forgotten(monkeypatch):
    now, boots = 0, member.BootOrder(size=2)
    monkeypatch.setattr(time, "monotonic", lambda: now)
    boots.compare_clocks("suspended", 0)
    now = 3600
    boots.note_own("CP1")
    now += 1
    assert not boots.knows("suspended")
    boots.compare_clocks("suspended", 5)
    assert [boots.take(identity, "suspended", 5) for identity in ("CP1", "CP2", "CP3")] == [True] * 3
    assert list(boots._newest) == ["CP2", "CP3"]


async def test_a_node_with_no_news_still_tells_its_time(broker, monkeypatch):
    monkeypatch.setattr(member, "CLOCK_SECONDS", 0.02)
    async with node(broker) as (a, _), node(broker) as (b, _):
        heard = []
        monkeypatch.setattr(a._member._boots, "knows", lambda name: heard.append(name) or True)
        await until(lambda: heard.count(b._member._name) > 5)


@pytest.mark.slow
async def test_answers_pass_between_a_release_and_this_code(broker, release):
    async with running("csms", broker, env=release.environment) as old, answering(broker, "Accepted") as (new, _):
        async with charger(old) as socket:
            await ask(socket, call("a", "Heartbeat"))
            await until(lambda: new._member._boots._clocks)
            assert await boot(socket) == "Rejected"
        await until(lambda: status_on(new) == "Rejected")
        async with charger_on(new) as socket:
            assert await boot(socket) == "Accepted"
        with anyio.fail_after(20):
            while True:
                async with charger(old) as socket:
                    if not await is_barred(socket):
                        break


@pytest.mark.parametrize("is_online", [True, False])
async def test_the_manuals_recipe_for_the_online_flag_holds_in_any_order(broker, is_online):
    (recipe,) = re.findall(r"(?s)```sql\n(.*?)```", (ROOT / "docs" / "deployment.md").read_text())
    writes = []

    async def store(connection, reason=None):
        online = reason is None
        writes.append({"identity": connection.identity, "at": connection.connected_at.timestamp(), "online": online})

    hooks = {"on_connect": store, "on_disconnect": store}
    async with node(broker, **hooks) as (a, _), node(broker, **hooks) as (b, _), charger_on(a):
        async with connect_raw(b, "CP1", v16.VERSION) as newer:
            await until(lambda: len(writes) == 3)
            if not is_online:
                await newer.close()
                await until(lambda: len(writes) == 4)
            orders = list(permutations(writes))
    for order in orders:
        with closing(sqlite3.connect(":memory:")) as db:
            db.execute("CREATE TABLE presence (identity PRIMARY KEY, at, online)")
            db.executemany(recipe, order)
            assert db.execute("SELECT online FROM presence").fetchall() == [(is_online,)]
