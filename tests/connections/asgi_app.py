"""A CSMS for an ASGI server to load in a process of its own. It prints what happens."""

import anyio
import anyio.lowlevel

from ocppj import Admission, Unauthorized
from tests.support.parties import RESET, echo, open_csms


async def authenticate(handshake):
    if handshake.identity == "stranger":
        raise Unauthorized
    return Admission()


async def act(request, context):
    await anyio.lowlevel.checkpoint()
    if request.data == "call back":
        await context.peer.call(RESET, message_id="r")
    elif request.data == "close":
        context.after_reply(close, context.identity)


async def close(identity):
    csms.connections[identity].close()


async def left(connection, reason):
    print("left:", reason, flush=True)


csms = open_csms(echo(before=act), authenticate=authenticate, on_disconnect=left)
app = csms.asgi
