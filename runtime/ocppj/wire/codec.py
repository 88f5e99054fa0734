"""From a peer's frames to models, under that peer's tolerance, and signed or not."""

from base64 import b64decode
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import cache
from typing import Protocol

from pydantic import ValidationError

from ocppj.model.base import ANY_DEPTH, M, read_message, read_refused, with_deviations
from ocppj.model.errors import CallError, Fault, InvalidPayload, Rule
from ocppj.model.handlers import Signature
from ocppj.model.tolerance import Deviation, Tolerance
from ocppj.model.validators import VALIDATORS, Nesting
from ocppj.model.version import Version
from ocppj.wire.dialects import CALL, DIALECTS, SEND
from ocppj.wire.frames import Frame, read_frame, scan_frame

_NONE = frozenset[type]()
_nesting = cache(Nesting)


@dataclass(frozen=True, slots=True)
class ReadOptions:
    """The settings that say how far one peer's messages may stray from the standard."""

    tolerance: Tolerance = Tolerance.NONE
    time_zone: tzinfo = UTC
    repair: Callable[[str], str] | None = None


class Codec:
    """The reader of one connection's frames and payloads, under that peer's options."""

    __slots__ = ("_deviating", "_nesting", "_repair", "dialect", "time_zone", "tolerance", "version")

    def __init__(self, version: Version, options: ReadOptions, nesting: int = ANY_DEPTH) -> None:
        self.version = version
        self.dialect = DIALECTS[version.name]
        self.tolerance = options.tolerance
        self.time_zone = options.time_zone
        self._repair = options.repair
        self._nesting = _nesting(nesting)
        self._deviating = _NONE
        """The models whose last message deviated. The next will too, so a strict try would be wasted."""

    def frame(self, data: str | bytes) -> Frame:
        """The frame, with its payload still unread. The repair hook gets a turn if it cannot be routed."""
        frame = read_frame(data, self.dialect)
        if self._repair is None:
            return frame
        is_unknown = frame.kind in (CALL, SEND) and frame.action not in self.version.actions
        if (is_unknown or self.fault(frame)) and (repaired := self._repaired(frame)):
            return repaired
        return frame

    def fault(self, frame: Frame) -> InvalidPayload | None:
        """What is known to be wrong with the frame itself, beyond what is tolerated."""
        if not frame.flaws:
            return None
        flaws = [flaw for flaw, _ in frame.flaws]
        refused = [flaw for flaw in flaws if flaw.mended_by is None or flaw.mended_by not in self.tolerance]
        if not refused:
            return None
        mendable = all(flaw.mended_by for flaw in flaws)
        faults = [Fault("", flaw.cause, flaw.rule, flaw.mended_by) for flaw in refused]
        return InvalidPayload(faults, Tolerance.FRAMING if mendable else None)

    def echo(self, frame: Frame) -> str:
        """The id for an error reply. A numeric id is unreadable unless it is tolerated."""
        return frame.echo if frame.echo[0] == '"' or Tolerance.FRAMING in self.tolerance else '"-1"'

    def read_valid(self, frame: Frame, model: type[M]) -> M | None:
        """The hot path: the model if frame and payload are beyond all doubt, else None. `read` deals with the rest."""
        if frame.flaws is not None:
            return None
        if model in self._deviating:
            frame.is_suspect = True
            return None
        try:
            message: M = VALIDATORS[model].validate_json(frame.payload, by_name=False, context=self._nesting)
        except ValidationError:
            frame.is_suspect = True
            return None
        return message

    def read(self, frame: Frame, model: type[M]) -> M:
        """The payload as a model, or `InvalidPayload`."""
        try:
            return self.read_as_it_is(frame, model)
        except InvalidPayload:
            if (repaired := self.second_try(frame)) is None:
                raise
        return self.read_as_it_is(repaired, model)

    def second_try(self, frame: Frame) -> Frame | None:
        """What the repair hook makes of a frame whose payload was refused, if that is still the same message."""
        repaired = self._repaired(frame)
        head = (frame.kind, frame.id, frame.action, None)
        return repaired if repaired and (repaired.kind, repaired.id, repaired.action, repaired.jws) == head else None

    def read_as_it_is(self, frame: Frame, model: type[M]) -> M:
        """It runs none of the application's code, so a worker thread may call it."""
        if frame.flaws is None:
            try:
                read = read_refused if frame.is_suspect else read_message
                message = read(model, frame.payload, self.tolerance, self.time_zone, self._nesting)
                if frame.is_suspect and bool(message.deviations) != (model in self._deviating):
                    self._deviating ^= {model}
                return message
            except InvalidPayload as invalid:
                if invalid.rule is not Rule.SYNTAX:
                    raise
            frame = scan_frame(frame.text, self.dialect)  # the fast path took too much for the payload
        fault = self.fault(frame)
        if fault is not None and (fault.tolerance is None or frame.jws is not None):
            raise fault
        try:
            message = read_message(model, frame.payload, self.tolerance, self.time_zone, self._nesting)
        except InvalidPayload as invalid:
            needed = invalid.tolerance and invalid.tolerance | (Tolerance.FRAMING if frame.flaws else Tolerance.NONE)
            raise InvalidPayload((fault or invalid).faults, needed) from None
        if fault is not None:
            raise fault
        deviations = [Deviation("", Tolerance.FRAMING, original) for _, original in frame.flaws or ()]
        if frame.unrepaired is not None:
            deviations.append(Deviation("", Tolerance.NONE, frame.unrepaired))
        return with_deviations(message, [*deviations, *message.deviations]) if deviations else message

    def _repaired(self, frame: Frame) -> Frame | None:
        """Each frame is offered to the hook once, and a signed one never."""
        if self._repair is None or frame.unrepaired is not None or frame.jws is not None:
            return None
        text = self._repair(frame.text)
        if text == frame.text:
            return None
        repaired = scan_frame(text, self.dialect)
        repaired.unrepaired = frame.text
        return repaired


class Signer(Protocol):
    """What the session needs of `ocppj.signing.Signing`, which it does not import."""

    @property
    def require(self) -> bool: ...

    def _sign(self, kind: int, action: str, payload: str, *, in_reply_to_signed: bool = False) -> str | None:
        """The payload as a flattened JWS, or None if it goes unsigned."""

    async def _check(self, jws: str, kind: int, action: str, /) -> Signature: ...


def security_error(cause: str) -> CallError:
    return CallError("SecurityError", cause)


async def unwrap(signer: Signer | None, frame: Frame, kind: int, action: str) -> Signature | None:
    """Check a frame's signature if there are keys, and put the signed payload in the place of the JWS."""
    if frame.jws is None:
        if signer is not None and signer.require:
            raise security_error("the message is not signed")
        return None
    signature = Signature(frame.payload) if signer is None else await signer._check(frame.payload, kind, action)
    frame.payload = signed_payload(frame.jws.get("payload"))
    return signature


def signed_payload(encoded: object) -> str:
    try:
        return b64decode(f"{encoded}==", altchars="-_").decode()
    except ValueError:
        raise InvalidPayload([Fault("payload", "not UTF-8 in base64url", Rule.SYNTAX)]) from None
