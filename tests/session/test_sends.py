"""Messages that are never answered."""

import anyio

from ocppj import v21
from ocppj.testing import connect
from tests.session.peers import raw, station
from tests.support.parties import (
    STREAM,
    TIME,
    Hold,
    ask,
    assert_unanswered,
    call,
    echo,
    failing,
    handler,
    heartbeat,
    open_csms,
    transfer,
    until,
)


async def test_a_send_passes_an_outstanding_call():
    hold, streams = Hold(), []

    async def stream_back(request, context):
        await context.peer.send(STREAM)

    csms = open_csms(
        echo(v21, before=hold),
        handler(v21.NotifyPeriodicEventStreamHandler, lambda message, _: streams.append(message)),
    )
    async with (
        connect(csms, station(echo(v21, "Station", stream_back), v=v21)) as cp,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(cp.call, transfer("slow", v21))
        await until(lambda: hold.entered)
        await cp.send(STREAM)
        await csms.call("CP1", transfer("again", v21))
        await until(lambda: streams == [STREAM, STREAM])
        hold.release()


async def test_a_send_is_never_answered_and_a_call_is_not_a_send(caplog):
    csms = open_csms(heartbeat(v21), handler(v21.NotifyPeriodicEventStreamHandler, failing))
    valid = f'"NotifyPeriodicEventStream",{STREAM.to_json()}]'
    async with raw(csms, v21) as socket:
        for rest in (valid, '"NotifyPeriodicEventStream",{}]', '"Nope",{}]', '"Heartbeat",{}]', '"cut'):
            await assert_unanswered(socket, f'[6,"s",{rest}')
        assert "Heartbeat came as a SEND, and must be a CALL" in caplog.text
        cause = "NotifyPeriodicEventStream came as a CALL, and must be a SEND (type 6)"
        assert await ask(socket, f'[2,"c",{valid}') == [4, "c", "RpcFrameworkError", cause, {}]
        assert (await ask(socket, call("s", "Heartbeat"))) == [3, "s", {"currentTime": TIME}]
