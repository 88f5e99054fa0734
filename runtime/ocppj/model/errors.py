"""The one tree of exceptions."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto

from ocppj.model.tolerance import Tolerance


class OcppError(Exception):
    """The root of every exception that ocppj raises for something that a peer or the network did."""


class Rule(IntEnum):
    """A kind of rule that a message can break. When it broke several, the first of these decides the error code."""

    FRAME = auto()
    SYNTAX = auto()
    UNKNOWN_PROPERTY = auto()
    MISSING_PROPERTY = auto()
    ITEM_COUNT = auto()
    TYPE = auto()
    VALUE = auto()


@dataclass(frozen=True, slots=True)
class Fault:
    """One thing wrong with a message. Text from the peer is cut short and escaped, so it is safe to log."""

    path: str
    """Where in the payload, in wire names: `meterValue[0].timestamp`. Empty for the payload or the frame as a whole."""
    cause: str
    """What is wrong there."""
    rule: Rule
    """The kind of rule that this breaks, which decides the error code."""
    tolerance: Tolerance | None = None
    """The kind of deviation that this is, or None if no tolerance covers it."""

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}" if self.path else self.cause


class InvalidPayload(OcppError, ValueError):
    """The error for a message that breaks its schema, or whose frame is malformed.

    Args:
        faults: What is wrong. There is at least one.
        tolerance: The tolerances that would have accepted the message, if any would.
    """

    def __init__(self, faults: Sequence[Fault], tolerance: Tolerance | None = None) -> None:
        super().__init__(faults, tolerance)
        self.faults = tuple(faults)
        """The first 20 faults at most."""
        self.tolerance = tolerance
        """The tolerances that would have accepted the message, or None if none would."""
        self.rule = min(fault.rule for fault in faults)
        """The kind of fault that decides the error code."""

    def __str__(self) -> str:
        causes = "; ".join(map(str, self.faults))
        return f"{causes} (Tolerance.{self.tolerance.name} would accept this)" if self.tolerance else causes


class InvalidCommand(OcppError, ValueError):
    """The error for a name that is not that of an action which a CSMS may send in this version."""


class CallError(OcppError):
    """A CALLERROR. `call` raises the one that the peer sent, and a handler raises one to answer with it.

    A peer often quotes the value that it refuses. So if the request held a password or a key, the error's text has
    `***` in place of the description, which is still in the attribute. Of a CALLRESULTERROR, only the code is logged.

    Args:
        code: One of the standard's error codes, which is sent in the version's own spelling. A code that the version
            lacks is logged, and sent as GenericError.
        description: Text for the peer. At most 255 characters of it are sent.
        details: A JSON object for the peer. It is left out if it is over 2,048 characters.
    """

    from_peer = False
    """Whether this is a peer's answer. A handler that lets one escape has failed: it is not passed on."""

    def __init__(self, code: str, description: str = "", details: Mapping[str, object] | None = None) -> None:
        super().__init__(code, description, details)
        self.code = code
        """The error code. A peer's is as it came, whatever its spelling."""
        self.description = description
        """The text that goes with it, which may be empty."""
        self.details = dict(details or {})
        """The JSON object that goes with it, which may be empty."""

    def __str__(self) -> str:
        code = self.code if self.code.isalnum() and len(self.code) <= 40 else quote(self.code)
        return f"{code}: {quote(self.description, 255)}" if self.description else code

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self})"


class TransferRefused(OcppError):
    """The error for a vendor's message that got another status than Accepted.

    `call` raises it, and a handler raises it to answer so.

    Args:
        status: The DataTransfer's status, such as `Rejected` or `UnknownMessageId`.
        response: The peer's whole DataTransferResponse. A handler leaves it out.
    """

    def __init__(self, status: str = "Rejected", response: object = None) -> None:
        super().__init__(status, response)
        self.status = status
        """The status, such as `Rejected`."""
        self.response = response
        """The peer's whole DataTransferResponse. A handler that lets such a refusal escape has failed."""

    def __str__(self) -> str:
        return f"the DataTransfer was answered with {quote(self.status)}"


class CallTimeout(OcppError, TimeoutError):
    """The error for a call that got no reply in time. The request may have been handled."""


class NotConnected(OcppError):
    """The error for a call that found no connection. Nothing was sent."""


class WrongVersion(NotConnected, TypeError):
    """The error for a request of another version than the connection speaks. Nothing was sent."""


class QueueFull(OcppError):
    """The error for a message behind too many others that wait for their turn. Nothing was sent."""


class ConnectionLost(OcppError):
    """The error for a connection that ended before the reply came. The request may have been handled."""


class UnknownStation(OcppError):
    """The error for HTTP 404 at the handshake: the CSMS does not know this identity."""


class Unauthorized(OcppError):
    """The error for HTTP 401 at the handshake: the credentials are missing or wrong."""


def quote(text: str, limit: int = 40) -> str:
    """A peer's text, made safe for a log or a terminal: short, quoted and with control characters escaped."""
    return repr(text[:limit]) + ("..." if len(text) > limit else "")


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """The end of an error about an unknown name, or nothing if no known one is near."""
    from difflib import get_close_matches

    by_lower = {each.lower(): each for each in known}
    return "".join(f"; did you mean {by_lower[each]}?" for each in get_close_matches(name[:200].lower(), by_lower, n=1))
