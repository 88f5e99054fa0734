"""Judging a log's frames in order: pairing replies with requests, keeping count, and inferring the versions."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING, NamedTuple

from ocppj.cli import UsageError
from ocppj.cli.check.order import sampled
from ocppj.cli.check.parsing import Hidden, LogEntry, Source
from ocppj.cli.check.vendors import vendor_message, with_request, with_response
from ocppj.cli.check.verdicts import (
    FrameValidator,
    Verdict,
    VersionTracker,
    explanation,
    repeated_key,
    unmasked,
    violations_in,
)
from ocppj.model.errors import InvalidPayload
from ocppj.model.tolerance import Tolerance
from ocppj.model.vendors import VendorMessage
from ocppj.model.version import Role, Version
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, SEND
from ocppj.wire.frames import Frame

if TYPE_CHECKING:
    from ocppj.rules import Violation

MAX_UNANSWERED = 10_000
MAX_PER_ID = 64
"""Both sides, and the stations of a log that does not name them, may use the same id at once."""


class PendingRequest(NamedTuple):
    """A request in the log that has had no reply yet."""

    action: str
    versions: tuple[Version, ...]
    """Those that the request fits equally well. It is empty if the action is unknown."""
    sender: Role | None
    vendor: VendorMessage | None = None
    """The message inside, if it is a DataTransfer that the bindings know."""


class PendingRequests:
    """The requests that wait for a reply, by station and message id."""

    def __init__(self) -> None:
        self.count = 0
        """It includes those that have been forgotten."""
        self._waiting: OrderedDict[tuple[str | None, str], list[PendingRequest]] = OrderedDict()
        self._last_station: dict[str, str | None] = {}

    def add(self, entry: LogEntry, message_id: str, asked: PendingRequest) -> None:
        self.count += 1
        waiting = self._waiting.setdefault((entry.station, message_id), [])
        waiting.append(asked)
        del waiting[:-MAX_PER_ID]
        self._last_station[message_id] = entry.station
        if len(self._waiting) > MAX_UNANSWERED:
            self._forget(next(iter(self._waiting)))

    def candidates(self, entry: LogEntry, message_id: str) -> list[PendingRequest]:
        """The requests that a reply may answer, oldest first."""
        waiting = self._waiting.get(self._key(entry, message_id), [])
        return [each for each in waiting if each.sender is None or each.sender != entry.sender]

    def answer(self, entry: LogEntry, message_id: str, asked: PendingRequest) -> None:
        self.count -= 1
        key = self._key(entry, message_id)
        self._waiting[key].remove(asked)
        if not self._waiting[key]:
            self._forget(key)

    def _key(self, entry: LogEntry, message_id: str) -> tuple[str | None, str]:
        """A log may name the station on only one of the two lines."""
        if (entry.station, message_id) in self._waiting or entry.source is Source.RECORDER:
            return entry.station, message_id
        return None if entry.station else self._last_station.get(message_id), message_id

    def _forget(self, key: tuple[str | None, str]) -> None:
        del self._waiting[key]
        if self._last_station.get(key[1]) == key[0]:
            self._last_station.pop(key[1], None)


OTHER = "(other)"


@dataclass(slots=True)
class ActionCounts:
    """The counts of one action's frames, and the tolerance that they need."""

    requests: int = 0
    responses: int = 0
    errors: int = 0
    """CALLERRORs and CALLRESULTERRORs."""
    invalid: int = 0
    intolerable: int = 0
    """Invalid under every tolerance."""
    breaking: int = 0
    """Invalid only by a rule of the standard's text."""
    needed: Tolerance = Tolerance.NONE


@dataclass(frozen=True, slots=True)
class Finding:
    """What there is to report about one frame: its faults, its warnings, or why it is hidden."""

    action: str
    part: str
    invalid: InvalidPayload | None = None
    warnings: list[str] = field(default_factory=list)
    hidden: Hidden | None = None
    violations: "Sequence[Violation]" = ()


class Audit:
    """A judge of one log's frames, in order, which keeps count.

    `present` are the versions that the log is known to hold. With `may_grow`, it may turn out to hold `others`.
    With `rules`, a frame that is accepted is also held to the rules of the standard's text.
    One that `is_trial` only compares versions, so it leaves a vendor's data alone, which they do not all know.
    """

    def __init__(
        self,
        present: Sequence[Version],
        others: Sequence[Version],
        tolerance: Tolerance,
        tallies: defaultdict[str, ActionCounts],
        *,
        may_grow: bool,
        rules: bool = False,
        is_trial: bool = False,
    ) -> None:
        self._validators = {version: FrameValidator(version, tolerance) for version in (*present, *others)}
        self._tallies = tallies
        self._rules, self._tolerance, self._is_trial = rules, tolerance, is_trial
        self.versions = VersionTracker(self._validators, present, may_grow=may_grow)
        self.unanswered = PendingRequests()
        self.unpaired = 0
        """Replies whose request is not in the log."""
        self.unchecked = 0
        """Responses whose payload was not validated, since their request is unknown or the log's form hides them."""
        self.frames: defaultdict[str, int] = defaultdict(int)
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
        verdict = unmasked(entry, verdict)
        hidden = entry.hidden or (verdict.invalid and explanation(entry, verdict.invalid))
        violations = violations_in(entry, verdict.message) if self._rules and verdict.message else ()
        if violations:
            hidden = hidden or entry.doubt
        self.unchecked += frame.kind == CALLRESULT and bool(hidden or verdict.action is None)
        if hidden:
            return self._hide(verdict.action or OTHER, part, hidden)
        return self._count(entry, frame, part, verdict, violations)

    def _request(self, entry: LogEntry, frame: Frame, possible: tuple[Version, ...]) -> Verdict:
        if entry.hidden:
            verdicts = [Verdict(each, frame.action) for each in possible if frame.action in each.actions]
        else:
            verdicts = self.versions.judge(entry, frame.action)
        verdict = verdicts[0] if verdicts else Verdict(possible[0])
        vendor = None if self._is_trial else vendor_message(verdict)
        if frame.kind == CALL and frame.id is not None:
            versions = tuple(each.version for each in verdicts if each.action == verdict.action and each.action)
            self.unanswered.add(
                entry, frame.id, PendingRequest(verdict.action or OTHER, versions, entry.sender, vendor)
            )
        return with_request(verdict, vendor, self._tolerance, entry.sender) if vendor else verdict

    def _reply(self, entry: LogEntry, frame: Frame, possible: tuple[Version, ...]) -> tuple[str, Verdict]:
        candidates = [] if frame.id is None else self.unanswered.candidates(entry, frame.id)
        if frame.id is None or not candidates:
            self.unpaired += not entry.hidden
            return "reply", self._validators[possible[0]].other(entry.text)
        is_result = frame.kind == CALLRESULT
        asked = candidates[0]
        if is_result and not entry.hidden and (len(candidates) > 1 or len(asked.versions) > 1):
            options = (
                (each, self._answer(entry, each, version, is_result))
                for each in dict.fromkeys(candidates)
                for version in each.versions or possible[:1]
            )
            asked, verdict = min(options, key=lambda option: _misfit(option[1]))
        else:
            verdict = self._answer(entry, asked, (asked.versions or possible)[0], is_result)
        self.unanswered.answer(entry, frame.id, asked)
        if asked.vendor:
            verdict = with_response(verdict, asked.vendor, self._tolerance)
        return "response" if is_result else "reply", verdict

    def _answer(self, entry: LogEntry, asked: PendingRequest, version: Version, is_result: bool) -> Verdict:
        if is_result and asked.versions:
            return self._validators[version].response(entry.text, asked.action)
        return self._validators[version].other(entry.text)._replace(action=asked.action if asked.versions else None)

    def _hide(self, action: str, part: str, hidden: Hidden) -> Finding:
        self.hidden += 1
        return Finding(action, part, hidden=hidden)

    def _count(
        self, entry: LogEntry, frame: Frame, part: str, verdict: Verdict, violations: "Sequence[Violation]"
    ) -> Finding | None:
        name, invalid = verdict.action or OTHER, verdict.invalid
        warnings = [verdict.warning] if verdict.warning else []
        if repeat := repeated_key(frame):
            warnings.append(repeat)
        version, main = verdict.version.name, self.versions.present[0].name
        if version != main and version not in self.frames and entry.version is None:
            warnings.append(f"this frame fits OCPP {version}, not {main}; it and others like it are checked as such")
        self.frames[version] += 1
        self.printed += entry.source is Source.VALUE
        tally = self._tallies[name]
        tally.requests += part == "request"
        tally.responses += part == "response"
        tally.errors += part == "reply" and frame.kind in (CALLERROR, CALLRESULTERROR)
        needed = invalid.tolerance if invalid else verdict.used
        if needed is not None and needed is not tally.needed:  # arithmetic on flags is slow
            tally.needed |= needed
        if invalid:
            tally.invalid += 1
            tally.intolerable += invalid.tolerance is None
        elif violations:
            tally.invalid += 1
            tally.breaking += 1
        return Finding(name, part, invalid, warnings, None, violations) if invalid or warnings or violations else None


def _misfit(verdict: Verdict) -> tuple[int, bool, int]:
    """A reply answers the request that it fits best. The narrowest goes first, which leaves most for later replies."""
    model = verdict.version.actions[verdict.action].response if verdict.action else None
    return verdict.severity, model is None, len(model.model_fields) if model else 0


def with_versions(
    entries: Iterator[LogEntry], versions: Sequence[Version], name: str
) -> tuple[Sequence[Version], Iterator[LogEntry]]:
    """The versions that the log starts with, its main one first, and all of its entries again."""
    for sample in sampled(entries):
        if not sample:
            raise UsageError(f'{name} holds no OCPP-J frames, such as [2,"id","Heartbeat",{{}}]')
        named = [version for entry in sample for version in versions if version.name == entry.version]
        if named or len(versions) == 1:
            return (named or versions)[:1], chain(sample, entries)
        if len(fitting := _infer(sample, versions)) == 1:
            break
    else:
        if not any(entry.hidden for entry in sample):
            names = " or ".join(each.name for each in fitting)
            raise UsageError(f"{name} could be OCPP {names}: say which with --version")
    trial = Audit(fitting, versions, Tolerance.NONE, defaultdict(ActionCounts), may_grow=True)
    for entry in sample:
        trial.judge(entry)
    return trial.versions.present, chain(sample, entries)


def _infer(sample: Sequence[LogEntry], versions: Sequence[Version]) -> list[Version]:
    """The versions that fit best. More than one means that the frames do not tell.

    Only faults that no tolerance mends count, or a sloppy charger would be taken for one of a roomier version. Where
    2.0.1 and 2.1 find the very same, the log has nothing of 2.1 in it, and 2.0.1 stands for both.
    """
    intolerable, paths = {}, {}
    for version in versions:
        audit = Audit([version], [], Tolerance.NONE, defaultdict(ActionCounts), may_grow=False, is_trial=True)
        findings = list(map(audit.judge, sample))
        refusals = [finding.invalid if finding else None for finding in findings]
        paths[version.name] = [each and [fault.path for fault in each.faults] for each in refusals]
        intolerable[version] = list(map(_is_intolerable, findings))
    # Of versions that refuse as many frames but different ones, the log holds both, and the earlier one leads.
    least = min(intolerable.values(), key=lambda refused: (sum(refused), refused))
    best = sorted((each for each in versions if intolerable[each] == least), key=lambda each: each.name)
    if [each.name for each in best] == ["2.0.1", "2.1"] and paths["2.0.1"] == paths["2.1"]:
        return best[:1]
    return best


def _is_intolerable(finding: Finding | None) -> bool:
    return finding is not None and bool(finding.hidden or (finding.invalid and finding.invalid.tolerance is None))
