"""What nodes say to each other: a line of JSON, and after it the payload. Subjects carry this format's version."""

import json
import time
from base64 import urlsafe_b64encode
from dataclasses import asdict, dataclass
from datetime import timedelta, timezone
from functools import partial
from typing import Final
from zoneinfo import ZoneInfo

from ocppj.model import errors
from ocppj.model.base import Model, data_options_of, with_data_options, with_deviations
from ocppj.model.errors import CallError, Fault, InvalidPayload, OcppError, Rule
from ocppj.model.tolerance import DataOptions, Deviation, Tolerance

FORMAT: Final = "v1"
# What the first release of this format did not have goes in NATS headers and in further keys, which it ignores.
STAMP: Final = "Ocppj-Deadline"
SECOND_SUBJECT: Final = "Ocppj-Inbox"
_TIME: Final = b"time "


class MessageTooLarge(OcppError):
    """An error for a request or response that is over the broker's `max_payload`. Its text says which of the two."""


_PLAIN_ERRORS: Final = {
    kind.__name__: kind
    for kind in (
        *(errors.CallTimeout, errors.ConnectionLost, errors.NotConnected, errors.QueueFull, errors.WrongVersion),
        MessageTooLarge,
    )
}


def call_subject(prefix: str, identity: str) -> str:
    """base64url has none of the characters that NATS gives a meaning: dots, spaces, * and >."""
    return f"{prefix}.{FORMAT}.call.{urlsafe_b64encode(identity.encode()).decode().rstrip('=')}"


def reply_subject(prefix: str, connection: str) -> str:
    return f"{prefix}.{FORMAT}.reply.{connection}"


def news_subject(prefix: str) -> str:
    return f"{prefix}.{FORMAT}.news"


@dataclass(frozen=True, slots=True)
class CallHeader:
    """The line of JSON that goes before a request's payload."""

    version: str
    action: str
    message_id: str | None
    timeout: float
    sent_at: float
    """By the wall clock. It stands in for the stamp if either side is of the first release."""

    def pack(self, payload: str) -> bytes:
        return _pack(asdict(self), payload)

    @property
    def spent(self) -> float:
        return max(0, time.time() - self.sent_at)


def unpack_call(data: bytes) -> tuple[CallHeader, bytes]:
    head, _, payload = data.partition(b"\n")
    return CallHeader(**json.loads(head)), payload


def pack_time(node: str) -> bytes:
    """The answer to a request that was not sent, since its stamp could not be read or seemed to have run out."""
    return _TIME + f"{node} {time.monotonic()!r}".encode()


def unpack_time(data: bytes) -> tuple[str, float] | None:
    if not data.startswith(_TIME):
        return None
    _, node, said_at = data.decode().split()
    return node, float(said_at)


def pack_response(response: Model) -> bytes:
    deviations = [
        (each.path, each.kind.value, each.original, isinstance(each.original, bytes)) for each in response.deviations
    ]
    # Bytes travel as text, which spoils any that are not UTF-8. A node that knows this key restores them from it.
    exact = {index: each[2].hex() for index, each in enumerate(deviations) if isinstance(each[2], bytes)}
    head: dict[str, object] = {"deviations": deviations, "hex": exact}
    if options := data_options_of(response):
        head["data"] = _packed_options(options)
    return _pack(head, response.to_json())


def _packed_options(options: DataOptions) -> tuple[int, str | float]:
    """The tolerance's bits, and the zone's name or offset. Without either, near timestamps are not read."""
    zone = options.time_zone
    if isinstance(zone, ZoneInfo) and zone.key:
        return options.tolerance.value, zone.key
    if (offset := zone.utcoffset(None)) is not None:
        return options.tolerance.value, offset.total_seconds()
    return options.tolerance.value & ~Tolerance.TIMESTAMPS.value, 0


def _unpacked_options(bits: int, zone: str | float) -> DataOptions:
    return DataOptions(Tolerance(bits), ZoneInfo(zone) if isinstance(zone, str) else timezone(timedelta(seconds=zone)))


def pack_error(error: OcppError) -> bytes:
    if isinstance(error, CallError):
        return _pack({"error": "CallError", "arguments": (error.code, error.description, error.details)})
    if isinstance(error, InvalidPayload):
        faults = [(fault.path, fault.cause, fault.rule, _bits(fault.tolerance)) for fault in error.faults]
        return _pack({"error": "InvalidPayload", "arguments": (faults, _bits(error.tolerance))})
    return _pack({"error": type(error).__name__, "arguments": (str(error),)})


def unpack_answer(data: bytes, model: type[Model]) -> Model:
    """The response, or the exception that a local call would have raised."""
    line, _, payload = data.partition(b"\n")
    match json.loads(line):
        case {"error": "CallError", "arguments": [code, description, details]}:
            error = CallError(code, description, details)
            error.from_peer = True
            raise error
        case {"error": "InvalidPayload", "arguments": [faults, tolerance]}:
            found = [Fault(path, cause, Rule(rule), Tolerance(bits) or None) for path, cause, rule, bits in faults]
            raise InvalidPayload(found, Tolerance(tolerance) or None)
        case {"error": kind, "arguments": [text]}:
            raise _PLAIN_ERRORS.get(kind, OcppError)(text)
        case head:
            exact = {int(index): bytes.fromhex(digits) for index, digits in head.get("hex", {}).items()}
            deviations = [
                Deviation(path, Tolerance(kind), (exact.get(index) or original.encode()) if is_bytes else original)
                for index, (path, kind, original, is_bytes) in enumerate(head["deviations"])
            ]
            response = with_deviations(model.from_json(payload, tolerance=Tolerance.ALL), deviations)
            return with_data_options(response, _unpacked_options(*head["data"]) if "data" in head else None)


def _bits(tolerance: Tolerance | None) -> int:
    return tolerance.value if tolerance else 0


def _pack(head: object, payload: str = "") -> bytes:
    return f"{json.dumps(head, default=partial(bytes.decode, errors='replace'))}\n{payload}".encode()
