"""Reading an HTTP request and answering it as RFC 6455 says, with websockets' parser. There is no I/O here.

The parser's own messages quote the line that it could not read, which may hold a password, so they are not passed on.
"""

import logging
import re
from dataclasses import dataclass
from http import HTTPStatus
from typing import Final

from websockets.datastructures import Headers
from websockets.exceptions import HeaderLineTooLong, InvalidHeader, InvalidUpgrade, RequestLineTooLong
from websockets.extensions.permessage_deflate import PerMessageDeflate
from websockets.http11 import Request, Response
from websockets.server import ServerProtocol
from websockets.utils import accept_key

from ocppj.model.errors import quote
from ocppj.transports.opening import BadRequest, Upgrade
from ocppj.transports.server.deflate import NEGOTIATOR, Deflate

MAX_HEAD: Final = 2**14
"""Bytes of HTTP request, and again of frames sent before the response."""
# At DEBUG the engines log headers and payloads, passwords included. We report what happens ourselves.
SILENT: Final = logging.Logger("ocppj.engine", level=logging.CRITICAL + 1)

_REQUEST_LINE: Final = re.compile(rb"[A-Z]+ (.*) HTTP/1\.[01](\r?)").fullmatch
_CHECKED: Final = (
    *("connection", "upgrade", "sec-websocket-key", "sec-websocket-version"),
    *("sec-websocket-protocol", "sec-websocket-extensions"),
)


@dataclass(frozen=True, slots=True)
class Agreement:
    response: Response
    deflate: Deflate | None


def split_request(received: bytes) -> tuple[Request, bytes] | None:
    """The request and what came behind it, or None if more is needed. Raises `BadRequest` as soon as it can tell."""
    if received.startswith(b"\x16"):
        raise BadRequest(HTTPStatus.BAD_REQUEST, "it began TLS on a plain port: its URL must begin with ws://")
    line, line_end, _ = received.partition(b"\n")
    target = _target(line) if line_end else ""
    head, blank_line, rest = received.partition(b"\r\n\r\n")
    if len(head) > MAX_HEAD:
        raise BadRequest(HTTPStatus.REQUEST_HEADER_FIELDS_TOO_LARGE, f"its request is over {MAX_HEAD} bytes", target)
    if not blank_line:
        return None
    parser = ServerProtocol(logger=SILENT)
    parser.receive_data(head + blank_line)
    request = next(iter(parser.events_received()), None)
    if isinstance(request, Request):
        return request, rest
    error = parser.handshake_exc
    if isinstance(error, HeaderLineTooLong | RequestLineTooLong):
        raise BadRequest(HTTPStatus.BAD_REQUEST, "its headers cannot be read: a line is too long", target)
    fault = re.match(r"[A-Za-z0-9' ]*", str(error and (error.__cause__ or error)))
    raise BadRequest(HTTPStatus.BAD_REQUEST, f"its headers cannot be read: {fault and fault[0]}", target)


def target_in(received: bytes) -> str:
    """Of a request that is not complete, if its first line is."""
    match = _REQUEST_LINE(received.partition(b"\n")[0])
    return match[1].decode(errors="surrogateescape") if match else ""


def _target(line: bytes) -> str:
    match = _REQUEST_LINE(line)
    if match is None:
        cause = (
            "it is a PROXY protocol header, which is not supported"
            if line.startswith(b"PROXY ")
            else "it is not HTTP/1.1"
        )
        raise BadRequest(HTTPStatus.BAD_REQUEST, f"its first line cannot be read: {cause}")
    target = match[1].decode(errors="surrogateescape")
    if " " in target or not target.isascii():
        cause = "its URL has a raw space or a character outside ASCII: these must be percent-encoded"
        raise BadRequest(HTTPStatus.BAD_REQUEST, cause, target)
    if not match[2]:
        raise BadRequest(HTTPStatus.BAD_REQUEST, "its lines end in LF, and HTTP needs CR LF", target)
    return target


def agree(sent: Request, prepared: Upgrade, compression: bool) -> Agreement:
    """The checks are made on the prepared request, and the answer is one that fits the request as it was sent."""
    if sent.method != "GET":
        raise BadRequest(HTTPStatus.METHOD_NOT_ALLOWED, f"its method is {quote(sent.method)}, not GET")
    if sent.protocol != "HTTP/1.1":
        raise BadRequest(HTTPStatus.HTTP_VERSION_NOT_SUPPORTED, "it speaks HTTP/1.0, and a WebSocket needs HTTP/1.1")
    headers = Headers()
    for name in _CHECKED:
        if value := prepared.headers.get(name, "").strip(" \t,"):  # an empty header is none
            # Upgrade need only include the keyword (RFC 6455, section 4.1), but websockets wants it alone.
            is_listed = name == "upgrade" and "websocket" in [each.strip() for each in value.lower().split(",")]
            headers[name] = "websocket" if is_listed else value
    can_deflate = compression and "sec-websocket-extensions" in sent.headers
    protocol = ServerProtocol(extensions=[NEGOTIATOR] if can_deflate else None, logger=SILENT)
    response = protocol.accept(Request("/", headers))
    if response.status_code != HTTPStatus.SWITCHING_PROTOCOLS:
        raise BadRequest(HTTPStatus(response.status_code), _header_fault(protocol.handshake_exc, headers))
    for key in sent.headers.get_all("sec-websocket-key")[:1]:
        del response.headers["Sec-WebSocket-Accept"]
        response.headers["Sec-WebSocket-Accept"] = accept_key(key)
    agreed = next(iter(protocol.extensions), None)
    return Agreement(response, Deflate(agreed) if isinstance(agreed, PerMessageDeflate) else None)


def _header_fault(error: Exception | None, headers: Headers) -> str:
    if not isinstance(error, InvalidHeader):
        return f"it is not a WebSocket request: {quote(str(error), 100)}"
    needs = {
        "Connection": "Upgrade",
        "Upgrade": "websocket",
        "Sec-WebSocket-Key": "16 bytes in base64",
        "Sec-WebSocket-Version": "13",
    }.get(error.name, "a list that is separated by commas")
    found = f"is {quote(headers[error.name], 80)}" if error.name in headers else "is missing"
    hint = " (a proxy may have dropped it)" if isinstance(error, InvalidUpgrade) and error.name not in headers else ""
    return f"its {error.name} header {found}{hint}, and must be {needs}"
