"""Small handlers and frames for tests."""

import inspect
import json
from datetime import UTC, datetime

import anyio
import pytest
import trio.testing

from ocppj import Admission, Backoff, Csms, allow_anyone, v16, v21, v201

NOW = datetime(2025, 3, 4, 5, 6, 7, tzinfo=UTC)
TIME = "2025-03-04T05:06:07Z"
VERSIONS = [v16, v201, v21]
QUICK = Backoff(0.01, 0.01, 0)
RESET = v16.ResetRequest(type=v16.ResetType.SOFT)

virtual_clock = pytest.mark.parametrize("anyio_backend", ["virtual"], indirect=True)
"""Time jumps ahead whenever every task is waiting. It only works with connections in memory."""


def backend(name):
    """Each test gets a new virtual clock, since sums of times are exact only from 0."""
    return ("trio", {"clock": trio.testing.MockClock(autojump_threshold=0)}) if name == "virtual" else name


def handler(protocol, function):
    """An object that inherits one protocol. `function(request, context)` may be async or not."""
    (method,) = protocol.__abstractmethods__

    async def handle(self, request, context):
        result = function(request, context)
        return await result if inspect.isawaitable(result) else result

    return type("Handler", (protocol,), {method: handle})()


def heartbeat(v=v16):
    return handler(v.HeartbeatHandler, lambda *_: v.HeartbeatResponse(current_time=NOW))


def echo(v=v16, side="Csms", before=None):
    """DataTransfer that gives its data back."""

    async def answer(request, context):
        if before:
            await before(request, context)
        return v.DataTransferResponse(status="Accepted", data=request.data)

    return handler(getattr(v, f"{side}DataTransferHandler"), answer)


def transfer(data, v=v16):
    return v.DataTransferRequest(vendor_id="test", data=data)


def booting(v=v16, statuses=None):
    def answer(*_):
        return v.BootNotificationResponse(
            status=statuses.pop(0) if statuses else "Accepted", current_time=NOW, interval=9
        )

    return handler(v.BootNotificationHandler, answer)


def boot_request(v=v16):
    if v.VERSION.name == "1.6":
        return v.BootNotificationRequest(charge_point_vendor="V", charge_point_model="M")
    return v.BootNotificationRequest(reason="PowerUp", charging_station=v.ChargingStation(model="M", vendor_name="V"))


def open_csms(*handlers, **options):
    return Csms(*handlers or [heartbeat(), echo()], **{"authenticate": allow_anyone} | options)


def admitting(**terms):
    async def authenticate(handshake):
        return Admission(**terms)

    return authenticate


class Hold:
    """Keeps handlers waiting until it is released."""

    def __init__(self):
        self.entered, self.finished = [], []
        self._released = anyio.Event()

    async def __call__(self, request, context):
        self.entered.append(request.data)
        await self._released.wait()
        self.finished.append(request.data)

    def release(self):
        self._released.set()


def call(message_id, action, payload=None):
    return json.dumps([2, message_id, action, payload or {}])


def transfer_call(message_id, data="x"):
    return call(message_id, "DataTransfer", {"vendorId": "test", "data": data})


async def hear(socket):
    with anyio.fail_after(20):
        return json.loads(await (socket.recv() if hasattr(socket, "recv") else socket.receive()))


async def ask(socket, text):
    await socket.send(text)
    return await hear(socket)


async def assert_unanswered(socket, text):
    """Replies keep their order, so the next one would be this frame's if it had one."""
    await socket.send(text)
    assert (await ask(socket, call("probe", "Heartbeat")))[:2] == [3, "probe"]


async def until(condition, seconds=20):
    with anyio.fail_after(seconds):
        while not condition():
            await anyio.sleep(0.002)


async def outcome(results, awaitable):
    try:
        results.append(await awaitable)
    except Exception as error:
        results.append(error)


async def hang_up(connection):
    """Close it now. After `close()` alone, a reply can still get out."""
    connection.close()
    await connection._session.channel.transport.close()


def failing(*_):
    raise RuntimeError("the database password is hunter2")


async def boot(socket, v=v16):
    return (await ask(socket, f'[2,"boot","BootNotification",{boot_request(v).to_json()}]'))[2]["status"]


async def is_barred(socket, action="Heartbeat"):
    return (await ask(socket, call("h", action)))[2] == "SecurityError"


STREAM = v21.NotifyPeriodicEventStream(id=1, pending=0, basetime=NOW, data=[v21.StreamDataElement(t=0, v="1")])
