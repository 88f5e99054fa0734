"""A handler that outlasts its grace time is cancelled through a cancel scope of its own."""

import asyncio
import gc
import threading
import weakref

import anyio
import pytest

from ocppj import Limits, v16
from ocppj.testing import connect_raw
from tests.support.parties import ask, echo, open_csms, transfer_call, until


@pytest.fixture
def anyio_backend():
    return "asyncio"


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


async def test_it_is_cancelled_once_it_leaves_a_shield_however_deep(caplog):
    release = anyio.Event()

    async def work(events):
        with anyio.CancelScope(shield=True), anyio.fail_after(3600):
            await release.wait()
            events.append("committed")
        await anyio.sleep_forever()

    assert await outlast(work, caplog, release.set) == ["committed", "cancelled"]


async def test_a_thread_and_a_shielded_child_are_waited_for(caplog):
    release = threading.Event()

    async def child(events):
        await anyio.to_thread.run_sync(release.wait, 60)
        events.append("committed")

    async def work(events):
        async with anyio.create_task_group() as children:
            children.start_soon(child, events)
            await anyio.sleep_forever()

    assert await outlast(work, caplog, release.set) == ["committed", "cancelled"]


async def test_one_that_swallows_its_cancellation_is_cancelled_again(caplog):
    async def work(events):
        for _ in range(2):
            try:
                await asyncio.sleep(3600)
            except asyncio.CancelledError:
                events.append("swallowed")
        async with asyncio.timeout(3600):
            await asyncio.sleep(3600)

    assert await outlast(work, caplog) == ["swallowed", "swallowed", "cancelled"]


async def test_it_is_cancelled_between_one_thread_and_the_next(caplog):
    release = threading.Event()

    async def work(events):
        await anyio.to_thread.run_sync(release.wait, 60)
        await anyio.to_thread.run_sync(events.append, "stored an old status")
        await anyio.sleep_forever()

    assert await outlast(work, caplog, release.set) == ["cancelled"]


async def test_its_child_is_cancelled_while_it_is_in_a_shield_itself(caplog):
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


async def test_a_timeout_of_its_own_does_not_swallow_the_cancellation(caplog):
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


async def test_a_thread_can_ask_whether_it_is_cancelled(caplog):
    def poll():
        for _ in range(6000):
            anyio.from_thread.check_cancelled()
            threading.Event().wait(0.01)

    assert await outlast(lambda events: anyio.to_thread.run_sync(poll), caplog) == ["cancelled"]


async def test_a_call_that_used_a_timeout_leaves_nothing_in_the_scope():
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


def test_a_handler_can_use_a_thread_on_a_loop_that_runs_forever():
    async def in_a_thread(request, context):
        await anyio.to_thread.run_sync(int)

    async def converse():
        async with connect_raw(open_csms(echo(before=in_a_thread)), "CP1", v16.VERSION) as socket:
            return await ask(socket, transfer_call("a"))

    with asyncio.Runner() as runner:
        loop = runner.get_loop()
        conversation = loop.create_task(converse())
        conversation.add_done_callback(lambda _: loop.stop())
        loop.run_forever()
    assert conversation.result()[0] == 3


async def test_a_scope_that_one_call_leaves_open_does_not_touch_the_next():
    scopes, lock = [], anyio.Lock()
    asyncio.get_running_loop().set_exception_handler(lambda *_: None)  # anyio complains of the scope that is left open

    async def rows():
        with anyio.fail_after(3600) as scope:
            scopes.append(scope)
            yield

    async def query(request, context):
        async with lock:
            async for _ in rows():
                break

    async with connect_raw(open_csms(echo(before=query)), "CP1", v16.VERSION) as socket:
        assert (await ask(socket, transfer_call("a")))[:2] == [3, "a"]
        scopes[0].cancel()  # as its deadline would
        assert (await ask(socket, transfer_call("b")))[:2] == [3, "b"]
    await anyio.wait_all_tasks_blocked()
    gc.collect()
