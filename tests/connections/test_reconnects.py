"""A station that drops its link in the middle of a call, and a server that stops, on real sockets."""

import json

import anyio
import pytest

from ocppj import Limits, v16
from tests.support.network import charger, serving, wire, ws_frame
from tests.support.parties import (
    NOW,
    Hold,
    ask,
    boot_request,
    call,
    echo,
    handler,
    hear,
    heartbeat,
    open_csms,
    transfer_call,
    until,
)


async def test_the_old_connections_call_is_stored_first(host):
    hold, frames = Hold(), []
    csms = open_csms(echo(before=hold), observer=frames.append)
    async with serving(csms, host) as url:
        async with wire(url) as old:
            old.write(ws_frame(transfer_call("a", "Charging").encode()))
            await until(lambda: hold.entered)
        async with charger(url) as new:
            await new.send(transfer_call("a", "Available"))
            await until(lambda: len(frames) == 2)
            await anyio.wait_all_tasks_blocked()
            assert hold.entered == ["Charging"]
            hold.release()
            assert (await hear(new))[2]["data"] == "Available"
    assert hold.finished == ["Charging", "Available"]


async def test_an_answer_that_found_no_socket_does_not_move_the_gate(host):
    statuses, release = ["Rejected", "Accepted"], anyio.Event()

    async def answer(request, context):
        status = statuses.pop(0)
        if status == "Accepted":
            await release.wait()
        return v16.BootNotificationResponse(status=status, current_time=NOW, interval=9)

    boot = call("b", "BootNotification", json.loads(boot_request().to_json()))
    csms = open_csms(heartbeat(), handler(v16.BootNotificationHandler, answer))
    async with serving(csms, host) as url:
        async with charger(url) as old:
            assert (await ask(old, boot))[2]["status"] == "Rejected"
            await old.send(boot)
            await until(lambda: not statuses)
        await until(lambda: not csms.connections)
        async with charger(url) as new:
            release.set()
            assert (await ask(new, call("h", "Heartbeat")))[2] == "SecurityError"


async def test_a_burst_far_over_the_queues_length_is_answered_in_order_if_the_handler_keeps_up(host):
    async with serving(open_csms(limits=Limits(incoming_calls=4)), host) as url, wire(url) as socket:
        socket.write(b"".join(ws_frame(call(str(number), "Heartbeat").encode()) for number in range(500)))
        replies = [json.loads((await socket.frame())[1])[:2] for _ in range(500)]
    assert replies == [[3, str(number)] for number in range(500)]


@pytest.mark.parametrize("turns", range(6))
async def test_a_shutdown_ends_a_server_that_is_still_binding(turns):
    csms = open_csms()
    with anyio.move_on_after(20) as waiting:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(csms.serve, "localhost", 0)
            for _ in range(turns):
                await anyio.lowlevel.checkpoint()
            await csms.shutdown()
    assert not waiting.cancelled_caught


@pytest.mark.parametrize("is_graceful", [True, False])
async def test_on_disconnect_has_run_when_serve_ends(is_graceful):
    reasons = []

    async def left(connection, reason):
        await anyio.sleep(0.02)
        reasons.append(reason)

    csms = open_csms(on_disconnect=left)
    async with anyio.create_task_group() as tasks:

        async def stay(url):
            async with charger(url) as socket:
                await socket.wait_closed()

        async with serving(csms) as url:
            tasks.start_soon(stay, url)
            await until(lambda: csms.connections)
            if is_graceful:
                await csms.shutdown()
                assert reasons
        assert reasons == ["the server is shutting down" if is_graceful else "the connection was closed"]
