"""What a station and a local controller share as clients."""

import ssl
from contextlib import AbstractAsyncContextManager
from urllib.parse import SplitResult, urlsplit

from ocppj.session.transport import WebSocket
from ocppj.transports.opening import Destination


def endpoint_url(url: str, tls: ssl.SSLContext | None) -> SplitResult:
    """A CSMS's URL, checked. The errors leave the URL out, since it may hold a password."""
    from ocppj.transports.client.handshake import check_url

    try:
        parts = urlsplit(url)
        is_valid = parts.scheme in ("ws", "wss") and parts.hostname and parts.port != 0 and url.isprintable()
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError("the URL must be of the form ws://host:port/path or wss://host:port/path")
    if parts.username is not None:
        raise ValueError(
            "the URL must not hold credentials: the user name is the identity, and the password an argument"
        )
    if tls is not None and not (isinstance(tls, ssl.SSLContext) and tls.protocol != ssl.PROTOCOL_TLS_SERVER):
        raise TypeError("tls takes a client's ssl.SSLContext, such as security.client_tls() gives")
    if tls is not None and parts.scheme == "ws":
        raise ValueError("a TLS context was given, but ws:// is not encrypted: use wss://")
    check_url(parts.geturl())
    return parts._replace(path=parts.path.rstrip("/"), fragment="")


def dial(destination: Destination) -> AbstractAsyncContextManager[tuple[WebSocket, str | None]]:
    from ocppj.transports.client import handshake  # httpx is slow to import, and a CSMS never needs it

    return handshake.dial(destination)
