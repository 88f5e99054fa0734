"""Judging a log's frames in order, and keeping count."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from ocppj.cli.logs import doubts
from ocppj.cli.logs.entries import Hidden, LogEntry, Source
from ocppj.cli.logs.pairing import PendingRequest, PendingRequests
from ocppj.cli.logs.verdicts import FrameValidator, Verdict
from ocppj.cli.logs.versions import VersionTracker
from ocppj.model.errors import InvalidPayload
from ocppj.model.tolerance import Tolerance
from ocppj.model.version import Version
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, SEND
from ocppj.wire.frames import Frame

OTHER = "(other)"


@dataclass(slots=True)
class ActionCounts:
    requests: int = 0
    responses: int = 0
    errors: int = 0
    """CALLERRORs and CALLRESULTERRORs."""
    invalid: int = 0
    intolerable: int = 0
    """Invalid under every tolerance."""
    needed: Tolerance = Tolerance.NONE


@dataclass(frozen=True, slots=True)
class Finding:
    action: str
    part: str
    invalid: InvalidPayload | None = None
    warnings: list[str] = field(default_factory=list)
    hidden: Hidden | None = None


class Audit:
    """`present` are the versions that the log is known to hold. With `may_grow`, it may turn out to hold `others`."""

    def __init__(
        self,
        present: Sequence[Version],
        others: Sequence[Version],
        tolerance: Tolerance,
        tallies: defaultdict[str, ActionCounts],
        *,
        may_grow: bool,
    ) -> None:
        self._validators = {version: FrameValidator(version, tolerance) for version in (*present, *others)}
        self._tallies = tallies
        self.versions = VersionTracker(self._validators, present, may_grow=may_grow)
        self.unanswered = PendingRequests()
        self.unpaired = 0
        """Replies whose request is not in the log."""
        self.frames: Counter[str] = Counter()
        """How many were judged, by version."""
        self.hidden = 0
        self.printed = 0
        """Frames that were judged from a program's printed values."""

    def judge(self, entry: LogEntry) -> Finding | None:
        possible = self.versions.possible(entry)
        if not possible:
            return self._hide(OTHER, "frame", Hidden.NO_BINDINGS)
        frame = self._validators[possible[0]].frame(entry.text)
        if frame.kind in (CALL, SEND):
            part, verdict = "request", self._request(entry, frame, possible)
        elif frame.kind in (CALLRESULT, CALLERROR):
            part, verdict = self._reply(entry, frame, possible)
        else:
            verdicts = (self._validators[version].other(entry.text) for version in possible)
            verdict = min(verdicts, key=lambda each: each.severity)
            part = "reply"
        if frame.kind not in self._validators[verdict.version].codec.dialect.kinds:
            part = "frame"
        verdict = doubts.unmasked(entry, verdict)
        if hidden := entry.hidden or (verdict.invalid and doubts.explanation(entry, verdict.invalid)):
            return self._hide(verdict.action or OTHER, part, hidden)
        return self._count(entry, frame, part, verdict)

    def _request(self, entry: LogEntry, frame: Frame, possible: tuple[Version, ...]) -> Verdict:
        if entry.hidden:
            verdicts = [Verdict(each, frame.action) for each in possible if frame.action in each.actions]
        else:
            verdicts = self.versions.judge(entry, frame.action)
        verdict = verdicts[0] if verdicts else Verdict(possible[0])
        if frame.kind == CALL and frame.id is not None:
            versions = tuple(each.version for each in verdicts if each.action == verdict.action and each.action)
            self.unanswered.add(entry, frame.id, PendingRequest(verdict.action or OTHER, versions, entry.sender))
        return verdict

    def _reply(self, entry: LogEntry, frame: Frame, possible: tuple[Version, ...]) -> tuple[str, Verdict]:
        candidates = [] if frame.id is None else self.unanswered.candidates(entry, frame.id)
        if frame.id is None or not candidates:
            self.unpaired += not entry.hidden
            return "reply", self._validators[possible[0]].other(entry.text)
        is_result = frame.kind == CALLRESULT
        options = [
            (asked, self._answer(entry, asked, version, is_result))
            for asked in dict.fromkeys(candidates)
            for version in asked.versions or possible[:1]
        ]
        is_choice = len(options) > 1 and is_result and not entry.hidden
        asked, verdict = min(options, key=lambda option: _misfit(option[1])) if is_choice else options[0]
        self.unanswered.answer(entry, frame.id, asked)
        return "response" if is_result else "reply", verdict

    def _answer(self, entry: LogEntry, asked: PendingRequest, version: Version, is_result: bool) -> Verdict:
        if is_result and asked.versions:
            return self._validators[version].response(entry.text, asked.action)
        return self._validators[version].other(entry.text)._replace(action=asked.action if asked.versions else None)

    def _hide(self, action: str, part: str, hidden: Hidden) -> Finding:
        self.hidden += 1
        return Finding(action, part, hidden=hidden)

    def _count(self, entry: LogEntry, frame: Frame, part: str, verdict: Verdict) -> Finding | None:
        name, invalid = verdict.action or OTHER, verdict.invalid
        warnings = [each for each in (verdict.warning, doubts.repeated_key(entry.text)) if each]
        version, main = verdict.version.name, self.versions.present[0].name
        if version != main and version not in self.frames and entry.version is None:
            warnings.append(f"this frame fits OCPP {version}, not {main}; it and others like it are checked as such")
        self.frames[version] += 1
        self.printed += entry.source is Source.VALUE
        tally = self._tallies[name]
        tally.requests += part == "request"
        tally.responses += part == "response"
        tally.errors += part == "reply" and frame.kind in (CALLERROR, CALLRESULTERROR)
        if needed := invalid.tolerance if invalid else verdict.used:
            tally.needed |= needed
        if invalid:
            tally.invalid += 1
            tally.intolerable += invalid.tolerance is None
        return Finding(name, part, invalid, warnings) if invalid or warnings else None


def _misfit(verdict: Verdict) -> tuple[int, bool, int]:
    """A reply answers the request that it fits best. The narrowest goes first, which leaves most for later replies."""
    model = verdict.version.actions[verdict.action].response if verdict.action else None
    return verdict.severity, model is None, len(model.model_fields) if model else 0
