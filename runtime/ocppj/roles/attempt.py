"""One client's attempt to connect: from its request to a `Handshake`, and then to a WebSocket or a log record."""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Final, TypeAlias

from ocppj.model.errors import ConnectionLost, NotConnected, Unauthorized, UnknownStation, quote
from ocppj.roles.admission import Handshake, read_handshake, read_identity, read_subprotocols
from ocppj.roles.proxies import Proxies
from ocppj.session.log import PeerLog
from ocppj.session.monitor import Monitor
from ocppj.session.transport import PROTOCOL_ERROR, WebSocket
from ocppj.transports.opening import BadRequest, Opening, Pings, Terms, Upgrade, show_address

Prepare: TypeAlias = Callable[[Upgrade], Upgrade]

_STATUSES: Final = {
    UnknownStation: HTTPStatus.NOT_FOUND,
    Unauthorized: HTTPStatus.UNAUTHORIZED,
    NotConnected: HTTPStatus.SERVICE_UNAVAILABLE,
}
_CAUSES: Final = {
    UnknownStation: "unknown_station",
    Unauthorized: "unauthorized",
    NotConnected: "unavailable",
    BadRequest: "bad_request",
}
_TOKEN: Final = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII).fullmatch


class Attempt:
    """However it fails, it logs once, with as much as it has learnt about the client."""

    def __init__(self, opening: Opening, log: PeerLog, monitor: Monitor | None) -> None:
        self._opening = opening
        self._log = log
        self._monitor = monitor
        self._client = opening.peer
        self._identity: str | None = None
        self._remark = ""
        self._spelt: Sequence[str] = ()
        """The subprotocols as the station wrote them."""
        self._offered: Sequence[str] = ()

    def read(self, prepare: Prepare | None, proxies: Proxies | None) -> Handshake:
        try:
            request = self._opening.take_request()
        except BadRequest as failure:
            self._guess_identity(failure.target)
            raise
        self._guess_identity(request.target)
        headers, certificate = _by_name(request.headers), request.certificate
        self._spelt = read_subprotocols(headers)
        if proxies is not None and proxies._include(self._client):
            self._client, certificate = proxies._client(self._client, headers), None  # TLS shows only the proxy's
            try:
                certificate = proxies._certificate(headers)
            except ValueError as error:
                self._remark = f"; {error}"
        upgrade = Upgrade(request.target, headers, self._client)
        if prepare is not None:
            upgrade = _checked(prepare(upgrade))
            self._client = upgrade.client
            self._guess_identity(upgrade.target)
        self._opening.check(upgrade)
        handshake = read_handshake(upgrade, certificate)
        self._offered = handshake.subprotocols
        return handshake

    async def accept(self, subprotocol: str | None, pings: Pings, takes_broken_text: bool = False) -> WebSocket | None:
        """None if the client has left."""
        try:
            return await self._opening.accept(
                Terms(subprotocol and self._spelling(subprotocol), pings, takes_broken_text)
            )
        except ConnectionLost:
            self._count("incomplete")
            self._warn("not connected: it left before its handshake was answered")
            return None

    async def close_unagreed(self, served: Iterable[str]) -> None:
        """With no common subprotocol, the handshake is finished and the socket closed at once (section 3.2)."""
        offered = quote(", ".join(self._offered), 80)
        advice = f"it must offer one of {', '.join(served)}" if self._offered else "it needs a fallback_version"
        self._count("no_subprotocol")
        self._warn(f"refused: no common subprotocol in {offered}: {advice}")
        with suppress(ConnectionLost):
            websocket = await self._opening.accept(Terms(None, Pings(0, 1)))
            await websocket.close(PROTOCOL_ERROR, "no common subprotocol")

    async def refuse(self, error: Exception) -> None:
        known = [status for kind, status in _STATUSES.items() if isinstance(error, kind)]
        status = error.status if isinstance(error, BadRequest) else next(iter(known), HTTPStatus.INTERNAL_SERVER_ERROR)
        self._count("incomplete" if status is None else cause_of(error))
        if status is None:
            self._warn(f"not connected: {error}")
            return
        if known or isinstance(error, BadRequest):
            self._warn(f"refused with HTTP {status:d}: {str(error) or status.phrase}")
        else:
            client = show_address(self._client)
            self._log.exception("refused, because admission failed (client %s)", client, identity=self._identity)
        await self._opening.refuse(status)

    def _count(self, cause: str) -> None:
        if self._monitor is not None:
            self._monitor.refused("csms", cause)

    def _warn(self, text: str) -> None:
        self._log.warning("%s%s (client %s)", text, self._remark, show_address(self._client), identity=self._identity)

    def _guess_identity(self, target: str) -> None:
        self._identity = None
        with suppress(UnknownStation):
            self._identity = read_identity(target)

    def _spelling(self, subprotocol: str) -> str | None:
        """A client fails a handshake that names what it did not offer. So undo a renaming, or else name nothing."""
        if subprotocol in self._spelt:
            return subprotocol
        gone = [name for name in self._spelt if name not in self._offered]
        new = [name for name in self._offered if name not in self._spelt]
        alike = [name for name in gone if subprotocol in name.lower()]
        original = alike[0] if alike else gone[new.index(subprotocol)] if len(gone) == len(new) else ""
        return original if _TOKEN(original) else None


def cause_of(error: Exception) -> str:
    """Why a connection was refused, as a metric says it."""
    return next((cause for kind, cause in _CAUSES.items() if isinstance(error, kind)), "error")


def _by_name(headers: Iterable[tuple[str, str]]) -> dict[str, str]:
    joined: dict[str, str] = {}
    for given, value in headers:
        name = given.lower()
        joined[name] = f"{joined[name]}, {value}" if name in joined else value
    return joined


def _checked(prepared: object) -> Upgrade:
    if not isinstance(prepared, Upgrade):
        raise TypeError(f"prepare returned a {type(prepared).__name__}, not an Upgrade")
    # A later spelling replaces an earlier one, as it is meant to in {**request.headers, "Connection": "Upgrade"}.
    headers = {name.lower(): value for name, value in prepared.headers.items()}
    return Upgrade(prepared.target, headers, prepared.client)
