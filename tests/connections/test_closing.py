"""How a server ends its connections, on its own and under uvicorn."""

import anyio
import pytest

from ocppj import Limits, NotConnected
from tests.support.network import charger, close_code, refusal, serving
from tests.support.parties import RESET, Hold, ask, call, echo, hear, open_csms, transfer, transfer_call, until


async def test_on_connect_lives_as_long_as_the_connection_and_one_station_can_be_closed(host, caplog):
    events = []

    async def on_connect(connection):
        assert connection.identity != "bad"
        try:
            events.append((await connection.call(transfer("hello"))).data)
            await anyio.sleep_forever()
        finally:
            events.append(repr(connection))

    csms = open_csms(on_connect=on_connect)
    async with serving(csms, host) as url, charger(url) as socket, charger(url, "bad") as other:
        await socket.send(f'[3,"{(await hear(socket))[1]}",{{"status":"Accepted","data":"hi"}}]')
        await until(lambda: events and len(csms.connections) == 2)
        csms.connections["CP1"].close()
        assert (await close_code(socket), list(csms.connections)) == (1000, ["bad"])
        assert (await ask(other, call("a", "Heartbeat")))[0] == 3
        with pytest.raises(NotConnected):
            await csms.call("CP1", RESET)
    assert events == ["hi", "<Connection 'CP1', OCPP 1.6>"]
    assert "the on_connect task failed" in caplog.text


async def test_shutdown_lets_running_handlers_reply_and_leaves_new_calls_unanswered(host):
    hold, frames = Hold(), []
    csms = open_csms(echo(before=hold), observer=frames.append)
    async with serving(csms, host) as url, charger(url) as busy, charger(url, "idle") as idle:
        await busy.send(transfer_call("a", "early"))
        await until(lambda: hold.entered)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(csms.shutdown)
            assert await close_code(idle) == 1001
            await busy.send(transfer_call("b", "late"))
            await until(lambda: len(frames) == 2)
            if host == "asgi":
                assert (await refusal(url, "new")).status_code == 503
            hold.release()
            assert (await hear(busy))[:2] == [3, "a"]
            assert await close_code(busy) == 1001
    assert hold.finished == ["early"]


async def test_shutdown_gives_up_after_the_grace_time_and_ends_serve():
    hold = Hold()
    csms = open_csms(echo(before=hold), limits=Limits(grace=0.05))
    for _ in range(2):
        async with anyio.create_task_group() as tasks:
            port = await tasks.start(lambda task_status: csms.serve("127.0.0.1", 0, task_status=task_status))
            async with charger(f"ws://127.0.0.1:{port}") as socket:
                hold.entered.clear()
                await socket.send(transfer_call("a"))
                await until(lambda: hold.entered)
                await csms.shutdown()
                assert await close_code(socket) == 1001
    assert not hold.finished


async def test_a_message_just_before_the_socket_drops_is_handled_to_the_end(host):
    hold = Hold()
    csms = open_csms(echo(before=hold))
    async with serving(csms, host) as url:
        async with charger(url) as socket:
            await socket.send(transfer_call("a", "first"))
            await socket.send(transfer_call("b", "last"))
        await until(lambda: hold.entered and not csms.connections)
        hold.release()
        await until(lambda: hold.finished == ["first", "last"])


async def test_a_reply_gets_out_before_the_close_that_its_handler_asked_for(host):
    async def hang_up(request, context):
        csms.connections["CP1"].close()

    csms = open_csms(echo(before=hang_up))
    async with serving(csms, host) as url, charger(url) as socket:
        assert (await ask(socket, transfer_call("a")))[:2] == [3, "a"]
        assert await close_code(socket) == 1000
