"""Judging a log's frames as one version would, and working out which version that is."""

from collections import OrderedDict, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ocppj.model.base import Model
from ocppj.model.errors import Fault, InvalidPayload, Rule, quote
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Action, Version
from ocppj.wire.codec import Codec, Leniency
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, SEND
from ocppj.wire.frames import Frame
from ocppj.wire.signatures import signed_payload

MAX_UNANSWERED = 10_000
MAX_PER_ID = 8
"""Both sides, and the stations in a shared log, may use the same id at once."""
OTHER = "(other)"


@dataclass(slots=True)
class Tally:
    requests: int = 0
    responses: int = 0
    errors: int = 0
    """CALLERRORs and CALLRESULTERRORs."""
    invalid: int = 0
    hopeless: int = 0
    """Invalid under every tolerance."""
    needed: Tolerance = Tolerance.NONE


@dataclass(frozen=True, slots=True)
class Finding:
    action: str
    part: str
    invalid: InvalidPayload


class Audit:
    def __init__(self, version: Version, tolerance: Tolerance, tallies: defaultdict[str, Tally]) -> None:
        self.unpaired = 0
        """Replies whose request is not in the log."""
        self._forgotten = 0
        self._tallies = tallies
        self._version = version
        self._codec = Codec(version, Leniency(tolerance))
        self._unanswered: OrderedDict[str, list[Action | None]] = OrderedDict()

    @property
    def unanswered(self) -> int:
        return self._forgotten + sum(map(len, self._unanswered.values()))

    def judge(self, text: str) -> Finding | None:
        frame = self._codec.frame(text)
        if frame.kind not in self._codec.dialect.kinds:
            return self._count(OTHER, "frame", _fault(f"OCPP {self._version.name} has no such message type"))
        if frame.kind in (CALL, SEND):
            return self._request(frame)
        candidates = [] if frame.kind == CALLRESULTERROR else self._unanswered.get(frame.id or "", [])
        if frame.kind == CALLRESULT and candidates:
            return self._response(frame, candidates)
        self.unpaired += frame.kind != CALLRESULTERROR and not candidates
        action = self._answer(frame, 0) if candidates else None
        name = action.name if action else OTHER
        self._tallies[name].errors += frame.kind in (CALLERROR, CALLRESULTERROR)
        return self._count(name, "reply", self._codec.fault(frame))

    def _request(self, frame: Frame) -> Finding | None:
        action = self._version.actions.get(frame.action)
        name = action.name if action else OTHER
        self._tallies[name].requests += 1
        if frame.kind == CALL and frame.id is not None:
            self._expect(frame.id, action)
        if action is None:
            unknown = _fault(f"OCPP {self._version.name} has no action {quote(frame.action)}")
            return self._count(name, "request", unknown if frame.action else self._codec.fault(frame) or unknown)
        if (action.response is None) != (frame.kind == SEND):
            return self._count(name, "request", _fault(f"{name} has the wrong message type"))
        return self._count(name, "request", *self._read(frame, action.request))

    def _response(self, frame: Frame, candidates: list[Action | None]) -> Finding | None:
        """Of several requests with this id, the reply is taken to answer the oldest one that it fits."""
        verdicts = [
            self._read(frame, each.response) if each and each.response else (None, Tolerance.NONE)
            for each in candidates
        ]
        best = min(range(len(verdicts)), key=lambda index: _badness(verdicts[index][0]))
        action = self._answer(frame, best)
        name = action.name if action else OTHER
        self._tallies[name].responses += 1
        return self._count(name, "response", *verdicts[best])

    def _read(self, frame: Frame, model: type[Model]) -> tuple[InvalidPayload | None, Tolerance]:
        """The refusal, if any, and the tolerances that were used."""
        used = Tolerance.NONE
        try:
            if frame.jws is not None:
                frame.payload = signed_payload(frame.jws.get("payload"))
            for deviation in self._codec.read(frame, model).deviations:
                used |= deviation.kind
        except InvalidPayload as invalid:
            return invalid, used
        return None, used

    def _expect(self, message_id: str, action: Action | None) -> None:
        waiting = self._unanswered.setdefault(message_id, [])
        waiting.append(action)
        if len(waiting) > MAX_PER_ID:
            del waiting[0]
            self._forgotten += 1
        if len(self._unanswered) > MAX_UNANSWERED:
            self._forgotten += len(self._unanswered.popitem(last=False)[1])

    def _answer(self, frame: Frame, index: int) -> Action | None:
        waiting = self._unanswered[frame.id or ""]
        if len(waiting) == 1:
            del self._unanswered[frame.id or ""]
        return waiting.pop(index)

    def _count(
        self, action: str, part: str, invalid: InvalidPayload | None, used: Tolerance = Tolerance.NONE
    ) -> Finding | None:
        if invalid is None:
            if used:
                self._tallies[action].needed |= used
            return None
        tally = self._tallies[action]
        tally.invalid += 1
        tally.hopeless += invalid.tolerance is None
        tally.needed |= invalid.tolerance or Tolerance.NONE
        return Finding(action, part, invalid)


def infer(frames: Sequence[str], versions: Sequence[Version]) -> list[Version]:
    """The versions that fit best. More than one means that the frames do not tell.

    Only faults that no tolerance mends count, or a sloppy charger would be taken for one of a roomier version. Where
    2.0.1 and 2.1 find the very same, the log has nothing of 2.1 in it, and 2.0.1 stands for both.
    """
    hopeless, findings = {}, {}
    for version in versions:
        tallies: defaultdict[str, Tally] = defaultdict(Tally)
        audit = Audit(version, Tolerance.NONE, tallies)
        verdicts = [audit.judge(text) for text in frames]
        findings[version.name] = [each and [fault.path for fault in each.invalid.faults] for each in verdicts]
        hopeless[version] = sum(tally.hopeless for tally in tallies.values())
    best = sorted((each for each in versions if hopeless[each] == min(hopeless.values())), key=lambda each: each.name)
    if [each.name for each in best] == ["2.0.1", "2.1"] and findings["2.0.1"] == findings["2.1"]:
        return best[:1]
    return best


def _fault(cause: str) -> InvalidPayload:
    return InvalidPayload([Fault("", cause, Rule.FRAME)])


def _badness(invalid: InvalidPayload | None) -> int:
    return 0 if invalid is None else 1 if invalid.tolerance else 2
