"""What a station presents when it connects, and the terms on which it is let in."""

from base64 import b64decode, b64encode
from collections.abc import Awaitable, Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from typing import TypeAlias
from urllib.parse import unquote

from ocppj.model.errors import Unauthorized, UnknownStation, quote
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Version
from ocppj.session.record import STATUSES
from ocppj.transports.handshake import Pings, Upgrade
from ocppj.transports.tls import Certificate
from ocppj.wire.codec import ReadOptions

MAX_IDENTITY = 48


@dataclass(frozen=True, slots=True, kw_only=True)
class Handshake:
    """A station's request to connect, as `authenticate` is given it."""

    identity: str
    """The last segment of the path, percent-decoded."""
    password: bytes | None = field(default=None, repr=False)
    """The password of HTTP Basic auth, or None. The user name has been checked against the identity."""
    certificate: Certificate | None = None
    """The client certificate, if TLS or a trusted proxy has verified one."""
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)
    """The HTTP headers, by lower-case name."""
    path: str = ""
    """The URL's path, still percent-encoded."""
    query: str = field(default="", repr=False)
    """The URL's query, without the `?`."""
    subprotocols: tuple[str, ...] = ()
    """The versions that it offers, such as `ocpp1.6`, in its order of preference."""
    client: tuple[str, int] | None = None
    """The address and port that it connects from."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Admission:
    """The terms on which `authenticate` lets one connection in. None keeps the server's own setting.

    Raises:
        ValueError: A ping setting is out of range, or `registration` is no status.
    """

    tolerance: Tolerance | None = None
    """The deviations from the standard that are accepted from this station."""
    time_zone: tzinfo = UTC
    """The zone of a date-time that states none, under `Tolerance.TIMESTAMPS`."""
    repair: Callable[[str], str] | None = None
    """Given the text of a frame that would be refused, returns the text to try once in its place. A repair is recorded
    as a deviation of the kind `Tolerance.NONE`, which keeps the frame as it came."""
    ping_interval: float | None = None
    """Seconds of silence before the station is pinged, or 0 for no pings."""
    ping_timeout: float | None = None
    """Seconds of further silence before it is dropped."""
    fallback_version: Version | None = None
    """The version to speak with a station that offers no subprotocol at all."""
    must_boot: bool = False
    """Whether a station of unknown state must be accepted through BootNotification before anything else."""
    registration: str | None = None
    """Accepted, Pending or Rejected, from the application's own records. It replaces what the CSMS remembers."""

    def __post_init__(self) -> None:
        pings_for(self, Pings(0, 1))
        if self.registration not in (None, *STATUSES):
            raise ValueError(f"registration is one of {', '.join(STATUSES)}")


Authenticate: TypeAlias = Callable[[Handshake], Awaitable[Admission]]
"""An async function that admits a station, or raises `UnknownStation`, `Unauthorized` or `NotConnected`."""


@dataclass(frozen=True, slots=True)
class HandshakeDeadline:
    """How long the client that is being authenticated will wait."""

    time: float
    has_left: Callable[[], bool]


HANDSHAKE_DEADLINE: ContextVar[HandshakeDeadline | None] = ContextVar("ocppj.handshake_deadline", default=None)
"""Set while `authenticate` runs."""


async def allow_anyone(handshake: Handshake) -> Admission:
    """An `authenticate` that checks nothing: for development, or for a network that is closed by other means.

    Args:
        handshake: The station's request, which is ignored.

    Returns:
        An admission with the server's own settings.
    """
    return Admission()


def pings_for(admission: Admission, default: Pings) -> Pings:
    if admission.ping_interval is None and admission.ping_timeout is None:
        return default
    return Pings(
        default.interval if admission.ping_interval is None else admission.ping_interval,
        default.timeout if admission.ping_timeout is None else admission.ping_timeout,
    )


def read_options_for(admission: Admission, default: Tolerance) -> ReadOptions:
    tolerance = default if admission.tolerance is None else admission.tolerance
    return ReadOptions(tolerance, admission.time_zone, admission.repair)


def identity_fault(identity: str) -> str | None:
    if not 0 < len(identity) <= MAX_IDENTITY:
        return f"an identity has 1 to {MAX_IDENTITY} characters"
    if ":" in identity or not identity.isprintable():
        return "an identity has no colon and no control characters"
    return "an identity cannot be . or .." if identity in (".", "..") else None


def read_identity(target: str) -> str:
    """The last segment of the path, split first and then decoded once (section 3.1.1)."""
    segment = target.partition("?")[0].rstrip("/").rpartition("/")[2]
    identity = unquote(segment, errors="surrogateescape")
    if fault := identity_fault(identity):
        raise UnknownStation(f"{fault}: {quote(identity, 60)}")
    return identity


def read_subprotocols(headers: Mapping[str, str]) -> tuple[str, ...]:
    return tuple(headers.get("sec-websocket-protocol", "").replace(",", " ").split())


def read_handshake(upgrade: Upgrade, certificate: Certificate | None) -> Handshake:
    identity = read_identity(upgrade.target)
    path, _, query = upgrade.target.partition("?")
    return Handshake(
        identity=identity,
        password=_password(identity, upgrade.headers.get("authorization", "")),
        certificate=certificate,
        headers=upgrade.headers,
        path=path,
        query=query,
        subprotocols=read_subprotocols(upgrade.headers),
        client=upgrade.client,
    )


def basic_auth(identity: str, password: bytes | str) -> str:
    secret = password.encode() if isinstance(password, str) else password
    return "Basic " + b64encode(identity.encode() + b":" + secret).decode()


def _password(identity: str, authorization: str) -> bytes | None:
    scheme, _, token = authorization.strip().partition(" ")
    if scheme.lower() != "basic":
        return None
    token = token.strip().rstrip("=")
    try:
        user, colon, password = b64decode(token + "=" * (-len(token) % 4), validate=True).partition(b":")
    except ValueError:
        raise Unauthorized("the Basic credentials are not base64") from None
    if not (user or password):
        return None  # a charger whose two fields were left blank
    if not colon or user != identity.encode():
        raise Unauthorized("the Basic user name is not the identity")
    return password
