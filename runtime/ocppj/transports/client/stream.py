"""The client's bytes, with or without TLS, on a plain socket that never blocks.

A write never waits, so no cancellation can cut a frame in two. anyio's own streams cannot be written to at once.
"""

import asyncio
import os
import socket
import ssl
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Any, Final

import anyio

from ocppj.session.tasks import ResettableEvent, is_asyncio
from ocppj.transports.tls import RECORD

HEAD_START: Final = 0.25
"""Seconds for which one address is tried alone, before the next joins it (RFC 8305)."""

_Address = tuple[int, Any]  # Any: a socket address, whose form depends on the family


async def connect(host: str, port: int) -> socket.socket:
    """To the first of the host's addresses that answers. If none does, raises the `OSError` of the first to fail."""
    connected, failures = list[socket.socket](), list[OSError]()

    async def attempt(address: _Address, has_failed: anyio.Event) -> None:
        try:
            connected.append(await _connect_to(*address))
            attempts.cancel_scope.cancel()
        except OSError as failure:
            failures.append(failure)
            has_failed.set()

    addresses = await _resolve(host, port)
    try:
        async with anyio.create_task_group() as attempts:
            for address in addresses:
                attempts.start_soon(attempt, address, has_failed := anyio.Event())
                with anyio.move_on_after(HEAD_START):
                    await has_failed.wait()
        if not connected:
            raise failures[0]
        return connected.pop(0)
    finally:
        for spare in connected:
            spare.close()


async def _resolve(host: str, port: int) -> list[_Address]:
    """The second address is of another family than the first, if there is one, since a whole family may be broken."""
    found: list[Any]
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
    except socket.gaierror:
        found = await anyio.getaddrinfo(host, port, type=socket.SOCK_STREAM)
    first, *rest = [(family, address) for family, *_, address in found]
    other = [each for each in rest if each[0] != first[0]][:1]
    return [first, *other, *(each for each in rest if each not in other)]


async def _connect_to(family: int, address: Any) -> socket.socket:
    tcp = socket.socket(family, socket.SOCK_STREAM)
    try:
        tcp.setblocking(False)
        tcp.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with suppress(BlockingIOError):
            tcp.connect(address)
        await anyio.wait_writable(tcp)
        if code := tcp.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, os.strerror(code))
    except BaseException:
        tcp.close()
        raise
    return tcp


IS_WINDOWS = sys.platform == "win32"
_READ_SIZE: Final = 2**16
MAX_HELD: Final = 2**20
"""Bytes that may wait for the end of a TLS renegotiation, before the next write gives up."""


class Stream:
    """A connected socket, with or without TLS, that buffers what it cannot write at once."""

    def __init__(self, tcp: socket.socket) -> None:
        self._tcp = tcp
        self._tls: _Tls | None = None
        self._unsent = bytearray()
        self.is_behind = ResettableEvent()
        """Set while the socket has not taken all that was written. Someone then has to call `flush`."""
        self.is_flushed = ResettableEvent(is_set=True)
        self.is_unwritable = False
        self._receive: Callable[[], Awaitable[bytes]] = self._receive_when_ready
        if IS_WINDOWS and is_asyncio():  # there, anyio can wait for only 512 sockets to be readable
            self._receive = partial(asyncio.get_running_loop().sock_recv, tcp, _READ_SIZE)

    async def start_tls(self, context: ssl.SSLContext, host: str) -> None:
        """Raises `OSError`, such as an `ssl.SSLError`."""
        tls = _Tls(context, host)
        while True:
            try:
                is_done = tls.shake_hands()
            finally:  # after a failure, this is the alert that tells the server why
                self._send(tls.outgoing.read())
            await self.flush()
            if is_done:
                self._tls = tls
                return
            if data := await self._receive():
                tls.incoming.write(data)
            else:
                tls.incoming.write_eof()

    async def read(self) -> bytes:
        """Empty at the end of the stream. Raises `OSError`. One task at a time."""
        if self._tls is None:
            return await self._receive()
        while (plain := self._tls.decrypt()) is None:
            self.write(b"")  # TLS may have an answer of its own to give
            if not (data := await self._receive()):
                return b""
            self._tls.incoming.write(data)
        return plain

    def write(self, data: bytes) -> None:
        try:
            self._send(data if self._tls is None else self._tls.encrypt(data))
        except ssl.SSLError:
            self.stop_writing()

    async def flush(self, timeout: float | None = None) -> None:
        """Raises `TimeoutError` if the socket takes nothing for `timeout` seconds. One task at a time."""
        while self._unsent:
            with anyio.fail_after(timeout):
                await anyio.wait_writable(self._tcp)
            del self._unsent[: self._send_some(self._unsent)]
        self.is_behind.is_set = False
        self.is_flushed.set()

    def stop_writing(self) -> None:
        """Reading goes on, since messages may be waiting ahead of an error."""
        self.is_unwritable = True
        self._unsent = bytearray()
        self.is_flushed.set()

    def end_tls(self) -> None:
        """Nothing can be written afterwards."""
        if self._tls is not None:
            self._send(self._tls.close_notify())

    def close(self) -> None:
        self.stop_writing()
        if self._tcp.fileno() >= 0:
            anyio.notify_closing(self._tcp)
            self._tcp.close()

    def _send(self, data: bytes) -> None:
        if data and not self.is_unwritable:
            count = 0 if self._unsent else self._send_some(data)
            if count < len(data):
                self._unsent += memoryview(data)[count:]
                self.is_flushed.is_set = False
                self.is_behind.set()

    def _send_some(self, data: bytes | bytearray) -> int:
        """How many bytes are done with."""
        try:
            return self._tcp.send(data)
        except BlockingIOError:
            return 0
        except OSError:
            self.stop_writing()
            return len(data)

    async def _receive_when_ready(self) -> bytes:
        while self._tcp.fileno() >= 0:
            with suppress(BlockingIOError, anyio.ClosedResourceError):
                await anyio.wait_readable(self._tcp)
                return self._tcp.recv(_READ_SIZE)
        return b""


class _Tls:
    """The client's TLS state, with no I/O."""

    def __init__(self, context: ssl.SSLContext, host: str) -> None:
        context.set_alpn_protocols(["http/1.1"])  # a context that is shared with an HTTP client may offer HTTP/2
        self.incoming, self.outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(
            self.incoming, self.outgoing, server_hostname=host.removesuffix(".")
        )  # RFC 6066, 3
        self._plain = bytearray()
        """What cannot be encrypted until the server has finished a renegotiation."""

    def shake_hands(self) -> bool:
        """False if the server has to say more first."""
        try:
            self._tls.do_handshake()
        except ssl.SSLWantReadError:
            return False
        return True

    def decrypt(self) -> bytes | None:
        """None if the server has to say more first."""
        try:
            return self._tls.read(RECORD) if self.incoming.pending or self._tls.pending() else None
        except ssl.SSLWantReadError:
            return None

    def close_notify(self) -> bytes:
        """The alert that tells the server that the stream was not cut short (RFC 8446, 6.1)."""
        with suppress(ssl.SSLError):  # it would like to read the server's own
            self._tls.unwrap()
        return self.outgoing.read()

    def encrypt(self, data: bytes) -> bytes:
        if data and len(self._plain) > MAX_HELD:
            raise ssl.SSLError("the server does not finish its renegotiation")
        self._plain += data
        records = [self.outgoing.read()]
        with suppress(ssl.SSLWantReadError):
            while self._plain:
                del self._plain[: self._tls.write(self._plain[:RECORD])]
                records.append(self.outgoing.read())
        return b"".join(records)
