"""What a live endpoint of one version makes of one frame."""

from typing import NamedTuple

from ocppj.model.base import Model
from ocppj.model.errors import Fault, InvalidPayload, Rule, quote
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Role, Version
from ocppj.session.limits import Limits
from ocppj.wire.codec import Codec, ReadOptions, signed_payload
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULTERROR, SEND
from ocppj.wire.frames import CHATTER, UNREADABLE, Frame, scan_frame

VALID, TOLERABLE, INTOLERABLE = range(3)


class Verdict(NamedTuple):
    version: Version
    action: str | None = None
    """None if the version does not have it."""
    invalid: InvalidPayload | None = None
    used: Tolerance = Tolerance.NONE
    warning: str | None = None

    @property
    def severity(self) -> int:
        return VALID if self.invalid is None else TOLERABLE if self.invalid.tolerance else INTOLERABLE


class FrameValidator:
    def __init__(self, version: Version, tolerance: Tolerance) -> None:
        self._version = version
        self.codec = Codec(version, ReadOptions(tolerance), Limits().nesting)
        self._last = self.codec.frame("")

    def frame(self, text: str) -> Frame:
        """The last is kept, since a frame is first routed and then judged."""
        if self._last.text is not text:
            self._last = self.codec.frame(text)
        return self._last

    def request(self, text: str, sender: Role | None) -> Verdict:
        frame, version = self.frame(text), self._version
        if frame.kind not in self.codec.dialect.kinds:
            return self.other(text)
        action = version.actions.get(frame.action)
        if action is None:
            unknown = _fault(f"OCPP {version.name} has no action {quote(frame.action)}")
            return Verdict(version, None, unknown if frame.action else self.codec.fault(frame) or unknown)
        if (action.response is None) != (frame.kind == SEND):
            return Verdict(version, action.name, _fault(f"{action.name} has the wrong message type"))
        if sender is not None and not action.is_sent_by(sender):
            side = "CSMS" if sender == "csms" else "station"
            return Verdict(version, action.name, _fault(f"{action.name} is not sent by the {side}"))
        return self._read(frame, action.name, action.request)

    def response(self, text: str, action: str) -> Verdict:
        model = self._version.actions[action].response
        return self._read(self.frame(text), action, model) if model else self.other(text)

    def other(self, text: str) -> Verdict:
        """A frame with no schema to meet: an error, a reply to an unknown request, or one of no known type."""
        frame, version = scan_frame(text, self.codec.dialect), self._version
        fault = self.codec.fault(frame)
        if frame.kind not in (*self.codec.dialect.kinds, UNREADABLE, CHATTER):
            ending = "refuses" if self.codec.dialect.unknown_kind else "ignores"
            return Verdict(version, None, _fault(f"OCPP {version.name} has no such message type; a peer {ending} it"))
        if fault and frame.kind in (CALLERROR, CALLRESULTERROR) and frame.id is not None:
            return Verdict(version, warning=f"{fault.faults[0]}; ocppj passes such an error on all the same")
        is_tolerated = frame.flaws and not fault and frame.error is None and frame.kind not in (CALL, SEND)
        return Verdict(version, None, fault, Tolerance.FRAMING if is_tolerated else Tolerance.NONE)

    def _read(self, frame: Frame, action: str, model: type[Model]) -> Verdict:
        used = Tolerance.NONE
        try:
            if frame.jws is not None:
                frame.payload = signed_payload(frame.jws.get("payload"))
            for deviation in self.codec.read(frame, model).deviations:
                used |= deviation.kind
        except InvalidPayload as invalid:
            return Verdict(self._version, action, invalid)
        return Verdict(self._version, action, None, used)


def _fault(cause: str) -> InvalidPayload:
    return InvalidPayload([Fault("", cause, Rule.FRAME)])
