"""Opening a TCP connection, as a plain socket that never blocks. anyio's own streams cannot be written to at once."""

import os
import socket
from contextlib import suppress
from typing import Any, Final

import anyio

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
