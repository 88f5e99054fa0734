"""Middleware, the observer and the log."""

import json
import logging

import pytest

from ocppj import CallError, Station, v16
from ocppj.session.record import BURST, SECONDS_PER_RECORD
from ocppj.testing import connect, connect_raw
from tests.support.parties import RESET, ask, call, echo, handler, open_csms, transfer


def station(**options):
    return Station("ws://test", "CP1", echo(side="Station"), **options)


async def test_middleware_wraps_both_directions_outermost_first():
    events = []

    def layer(name):
        async def middleware(call, proceed):
            events.append((name, call.identity, call.direction, call.version.name, call.action, call.message_id))
            response = await proceed(transfer(call.request.data + name))
            return response.model_copy(update={"data": response.data + name.upper()})

        return middleware

    csms = open_csms(middleware=[layer("a"), layer("b")])
    async with connect(csms, station()) as cp:
        assert (await cp.call(transfer("-"), message_id="1")).data == "-abBA"
        assert (await csms.call("CP1", transfer("-"), message_id="2")).data == "-abBA"
    assert events == [
        (name, "CP1", direction, "1.6", "DataTransfer", message_id)
        for direction, message_id in (("incoming", "1"), ("outgoing", "2"))
        for name in "ab"
    ]


async def refusing(call, proceed):
    raise CallError("SecurityError")


async def swapping(call, proceed):
    return await proceed(RESET)


async def swallowing(call, proceed):
    await proceed(call.request)


@pytest.mark.parametrize(
    ("middleware", "code", "error"),
    [
        (refusing, "SecurityError", CallError),
        (swapping, "InternalError", TypeError),
        (swallowing, "InternalError", TypeError),
    ],
)
async def test_middleware_can_refuse_but_cannot_break_the_types(middleware, code, error):
    csms = open_csms(middleware=[middleware])
    async with connect(csms, station()) as cp:
        with pytest.raises(CallError, match=code):
            await cp.call(transfer("x"))
        with pytest.raises(error):
            await csms.call("CP1", transfer("x"))


async def test_the_observer_sees_every_frame_and_its_failure_harms_nothing(caplog):
    frames = []

    def observer(frame):
        frames.append(frame)
        raise RuntimeError

    async with connect_raw(open_csms(observer=observer), "CP1", v16.VERSION) as socket:
        reply = await ask(socket, b"s3cret")
    assert [(frame.identity, frame.direction) for frame in frames] == [("CP1", "incoming"), ("CP1", "outgoing")]
    assert (frames[0].data, json.loads(frames[1].data)) == (b"s3cret", reply)
    assert "the observer failed" in caplog.text
    assert "s3cret" not in repr(frames) + caplog.text


async def test_a_noisy_peer_cannot_flood_forge_or_hide_log_records(caplog, monkeypatch):
    clock = [0]
    monkeypatch.setattr("ocppj.session.record.monotonic", lambda: clock[0])
    csms = open_csms(handler(v16.HeartbeatHandler, lambda *_: 1 / 0))
    async with connect_raw(csms, "noisy %s", v16.VERSION) as noisy, connect_raw(csms, "quiet", v16.VERSION) as quiet:
        for _ in range(100):
            await ask(noisy, call("a", "X\nERROR \x1b[2J%d"))
        await ask(noisy, call("a", "Heartbeat"))
        await ask(quiet, "?")
        clock[0] += SECONDS_PER_RECORD
        await ask(noisy, "?")
    assert [(record.identity, record.levelno) for record in caplog.records] == [
        *[("noisy %s", logging.WARNING)] * BURST,
        ("noisy %s", logging.ERROR),
        ("quiet", logging.WARNING),
        ("noisy %s", logging.WARNING),
    ]
    assert all(message.isprintable() for message in caplog.messages)
    assert "after 80 records that were left out" in caplog.messages[-1]
