"""The built-in server, on asyncio: binding, and accepting connections."""

import asyncio
import errno
import socket
import ssl
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Final, cast

import anyio

from ocppj.session.limits import Limits
from ocppj.session.record import PeerLog
from ocppj.transports.handshake import Address, Handle
from ocppj.transports.server.http import HttpConnection, ServerState

BACKLOG: Final = 4096
"""A fleet reconnects all at once. The kernel may cap this lower."""
ACCEPTS_PER_TURN: Final = 16
"""Few, so that what a handshake makes is freed before the garbage collector takes it for long-lived."""
RETRY_SECONDS: Final = 0.25
"""After an accept that failed. The clients wait in the kernel's queue meanwhile."""
_REMEDIES: Final = {
    errno.EMFILE: "too many open files: raise `ulimit -n` above the number of stations, or set Limits.connections",
    errno.ENFILE: "too many open files on this machine: raise its limit, or set Limits.connections",
}


class Listener:
    """The listening sockets of one `serve`, and the tasks of their connections.

    It accepts by itself: out of files, asyncio's server logs a traceback for each client, and uvloop's nothing.
    """

    def __init__(self, handle: Handle, server: ServerState, sockets: list[socket.socket]) -> None:
        self.port: int = sockets[0].getsockname()[1]
        self._handle = handle
        self._server = server
        self._sockets = sockets
        self._log = PeerLog("-")
        self._loop = asyncio.get_running_loop()
        self._connections: set[asyncio.Task[None]] = set()
        self._acceptors = [self._loop.create_task(self._accept_on(each)) for each in sockets]

    def stop_accepting(self) -> None:
        for task, listening in zip(self._acceptors, self._sockets, strict=True):
            task.cancel()
            if listening.fileno() >= 0:
                anyio.notify_closing(listening)
                listening.close()

    async def close(self) -> None:
        self.stop_accepting()
        await asyncio.sleep(0)  # so that each task has begun, and will close its socket
        tasks = [*self._connections]
        for task in tasks:
            task.cancel()
        for connection in list(self._server.unfinished):
            connection.abort()
        await asyncio.gather(*self._acceptors, *tasks, asyncio.sleep(0), return_exceptions=True)

    async def _accept_on(self, listening: socket.socket) -> None:
        while True:
            await anyio.wait_readable(listening)
            try:
                for _ in range(ACCEPTS_PER_TURN):
                    with suppress(ConnectionError):  # it has left already
                        accepted, address = listening.accept()
                        self._connections.add(self._loop.create_task(self._serve(accepted, address[:2])))
            except BlockingIOError:
                pass
            except OSError as error:
                self._log.warning("cannot accept connections: %s", _REMEDIES.get(error.errno or 0, error))
                await asyncio.sleep(RETRY_SECONDS)

    async def _serve(self, accepted: socket.socket, peer: Address) -> None:
        connection = HttpConnection(self._server, peer)
        try:
            with suppress(OSError):  # some systems refuse options for a peer that has left
                accepted.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if await connection.read(accepted):
                await self._handle(connection)
        except BaseException:
            connection.abort()
            raise
        finally:
            self._connections.discard(cast(asyncio.Task[None], asyncio.current_task()))


@asynccontextmanager
async def listen(
    handle: Handle,
    host: str,
    port: int,
    tls: ssl.SSLContext | None,
    limits: Limits,
    compression: bool,
) -> AsyncIterator[Listener]:
    """Accept connections, each in a task of its own. Leaving the block cancels those that remain."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        raise RuntimeError("the built-in server needs asyncio; on trio, serve the ASGI app") from None
    if tls is not None and not (isinstance(tls, ssl.SSLContext) and tls.protocol != ssl.PROTOCOL_TLS_CLIENT):
        raise TypeError("tls takes a server's ssl.SSLContext, such as security.server_tls() gives")
    server = ServerState(limits, tls, compression)
    listener = Listener(handle, server, await _bind(host, port))
    try:
        yield listener
    finally:
        with anyio.CancelScope(shield=True):
            await listener.close()


async def _bind(host: str, port: int) -> list[socket.socket]:
    """asyncio resolves the host and binds each of its addresses."""
    server = await asyncio.get_running_loop().create_server(asyncio.Protocol, host, port, start_serving=False)
    try:
        sockets = [each.dup() for each in server.sockets]
    finally:
        server.close()
    try:
        for each in sockets:
            each.setblocking(False)
            each.listen(BACKLOG)
    except OSError:
        for each in sockets:
            each.close()
        raise
    return sockets
