"""A handler that outlasts its grace time is cancelled alike, whether or not its task shares its cancel scope."""

import asyncio
import gc
import threading
import weakref

import anyio
import pytest

from ocppj import Limits, v16
from ocppj.session import series
from ocppj.testing import connect_raw
from tests.support.parties import ask, echo, open_csms, transfer_call, until


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture(params=["shared", "its own"])
def tasks(request, monkeypatch):
    if request.param != "shared":
        monkeypatch.setattr("ocppj.session.series.can_share", lambda: False)


async def outlast(work, caplog, meanwhile=lambda: None):
    """Runs `work(events)` as a handler, ends its connection, and gives the events."""
    events = []

    async def handle(request, context):
        events.append("began")
        try:
            await work(events)
        except asyncio.CancelledError:
            events.append("cancelled")
            raise

    async with connect_raw(open_csms(echo(before=handle), limits=Limits(grace=0.01)), "CP1", v16.VERSION) as socket:
        await socket.send(transfer_call("a"))
        await until(lambda: events)
        await socket.close()
        await until(lambda: "after the grace time" in caplog.text)
        await anyio.wait_all_tasks_blocked()  # by now a wrong cancellation would show
        meanwhile()
        await until(lambda: "cancelled" in events)
    assert "failed" not in caplog.text
    return events[1:]


async def test_this_release_of_anyio_keeps_its_scopes_as_expected_and_one_that_does_not_is_noticed(monkeypatch):
    assert series.can_share.__wrapped__()
    monkeypatch.setattr(series, "import_module", lambda name: object())
    assert not series.can_share.__wrapped__()


async def test_it_is_cancelled_once_it_leaves_a_shield_however_deep(tasks, caplog):
    release = anyio.Event()

    async def work(events):
        with anyio.CancelScope(shield=True), anyio.fail_after(3600):
            await release.wait()
            events.append("committed")
        await anyio.sleep_forever()

    assert await outlast(work, caplog, release.set) == ["committed", "cancelled"]


async def test_a_thread_and_a_shielded_child_are_waited_for(tasks, caplog):
    release = threading.Event()

    async def child(events):
        await anyio.to_thread.run_sync(release.wait, 60)
        events.append("committed")

    async def work(events):
        async with anyio.create_task_group() as children:
            children.start_soon(child, events)
            await anyio.sleep_forever()

    assert await outlast(work, caplog, release.set) == ["committed", "cancelled"]


async def test_one_that_swallows_its_cancellation_is_cancelled_again(tasks, caplog):
    async def work(events):
        for _ in range(2):
            try:
                await asyncio.sleep(3600)
            except asyncio.CancelledError:
                events.append("swallowed")
        async with asyncio.timeout(3600):
            await asyncio.sleep(3600)

    assert await outlast(work, caplog) == ["swallowed", "swallowed", "cancelled"]


async def test_it_is_cancelled_between_one_thread_and_the_next(tasks, caplog):
    release = threading.Event()

    async def work(events):
        await anyio.to_thread.run_sync(release.wait, 60)
        await anyio.to_thread.run_sync(events.append, "stored an old status")
        await anyio.sleep_forever()

    assert await outlast(work, caplog, release.set) == ["cancelled"]


async def test_its_child_is_cancelled_while_it_is_in_a_shield_itself(tasks, caplog):
    async def child(has_ended):
        try:
            await anyio.sleep_forever()
        finally:
            has_ended.set()

    async def work(events):
        has_ended = anyio.Event()
        async with anyio.create_task_group() as children:
            children.start_soon(child, has_ended)
            with anyio.move_on_after(10, shield=True):
                await has_ended.wait()
                events.append("the child ended")
        await anyio.sleep_forever()

    assert await outlast(work, caplog) == ["the child ended", "cancelled"]


async def test_a_timeout_of_its_own_does_not_swallow_the_cancellation(tasks, caplog):
    release = anyio.Event()

    async def work(events):
        with anyio.CancelScope() as own:
            with anyio.CancelScope(shield=True):
                await release.wait()
                own.cancel()
            await anyio.sleep_forever()
        events.append("went on")
        await anyio.sleep_forever()

    assert await outlast(work, caplog, release.set) == ["cancelled"]


async def test_a_thread_can_ask_whether_it_is_cancelled(tasks, caplog):
    def poll():
        for _ in range(6000):
            anyio.from_thread.check_cancelled()
            threading.Event().wait(0.01)

    assert await outlast(lambda events: anyio.to_thread.run_sync(poll), caplog) == ["cancelled"]


async def test_a_call_that_used_a_timeout_leaves_nothing_in_the_scope(tasks):
    used = []

    async def impatient(request, context):
        used.append(weakref.ref(asyncio.current_task()))
        with anyio.move_on_after(0):
            await anyio.sleep_forever()

    async with connect_raw(open_csms(echo(before=impatient)), "CP1", v16.VERSION) as socket:
        assert [(await ask(socket, transfer_call(name)))[0] for name in "abc"] == [3, 3, 3]
        await anyio.wait_all_tasks_blocked()
        gc.collect()
        assert [each() for each in used] == [None] * 3
