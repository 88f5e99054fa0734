"""`ocppj check`, and what it prints. Faults go out as they are found, so that none is held in memory.

A log passes through `lines`, `capture` (which has `parsing` read each frame), `order` and `audit` (which asks
`verdicts`).
"""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import asdict, dataclass
from functools import reduce
from operator import or_
from pathlib import Path
from typing import Self

from rich.console import Console
from rich.markup import escape
from rich.progress import Progress

from ocppj.cli import UsageError
from ocppj.cli.bindings import load_versions
from ocppj.cli.check.audit import ActionCounts, Audit, Finding, with_versions
from ocppj.cli.check.capture import Capture, Deduplicator
from ocppj.cli.check.lines import check_encoding, text_of
from ocppj.cli.check.order import oldest_first
from ocppj.cli.check.parsing import LogEntry, Source
from ocppj.cli.terminal import names, printable, say, table
from ocppj.model.tolerance import Tolerance


def run(
    files: Sequence[Path],
    version: str | None,
    bindings: str | None,
    tolerate: str,
    encoding: str | None,
    as_json: bool,
    rules: bool,
) -> bool:
    """Whether every frame that the log shows is accepted, and with `rules` breaks no rule of the text either."""
    tolerance, versions = _tolerance(tolerate), load_versions(version, bindings)
    check_encoding(encoding)
    tallies: defaultdict[str, ActionCounts] = defaultdict(ActionCounts)
    summaries = []
    with JsonReport() if as_json else TextReport() as report:
        for path in files:
            name = "stdin" if str(path) == "-" else str(path)
            with _opened(path, name) as read:
                capture = Capture(text_of(read, name, encoding))
                repeats = Deduplicator(capture)
                entries, is_newest_first = oldest_first(iter(repeats))
                present, entries = with_versions(entries, versions, name)
                audit = Audit(present, versions, tolerance, tallies, may_grow=version is None, rules=rules)
                is_inferred = False
                for entry in entries:
                    is_inferred |= version is None and entry.version is None
                    if finding := audit.judge(entry):
                        report.finding(name, entry, finding)
            if not audit.frames:
                raise UsageError(f"{name} holds no frame that can be checked: its form hides all {audit.hidden}")
            summaries.append(
                FileSummary(
                    file=name,
                    version=present[0].name,
                    inferred=is_inferred,
                    frames=sum(audit.frames.values()),
                    skipped_lines=capture.skipped_lines,
                    unanswered_requests=audit.unanswered.count,
                    unpaired_replies=audit.unpaired,
                    versions=dict(sorted(audit.frames.items())),
                    hidden_frames=audit.hidden,
                    repeated_frames=repeats.count,
                    printed_frames=audit.printed,
                    unchecked_replies=audit.unchecked,
                    newest_first=is_newest_first,
                )
            )
        report.summary(summaries, dict(sorted(tallies.items())))
    return not any(tally.invalid for tally in tallies.values())


def _tolerance(text: str) -> Tolerance:
    tolerance = Tolerance.NONE
    for word in text.upper().replace("-", "_").replace(",", " ").replace("|", " ").split():
        if (name := word.removeprefix("TOLERANCE.")) not in Tolerance.__members__:
            known = ", ".join(names(Tolerance.ALL | Tolerance.UNREADABLE_OPTIONALS))
            raise UsageError(f"unknown tolerance {word!r}; there are ALL, {known}")
        tolerance |= Tolerance[name]
    return tolerance


@contextmanager
def _opened(path: Path, name: str) -> Iterator[Callable[[int], bytes]]:
    """A function that reads the file, and moves a progress bar if a terminal is watching."""
    is_stdin = str(path) == "-"
    if is_stdin and sys.stdin.isatty():
        raise UsageError("name a file, or pipe a log in")
    try:
        opened = nullcontext(sys.stdin.buffer) if is_stdin else path.open("rb")
    except OSError as error:
        raise UsageError(f"cannot read {name}: {error.strerror}") from None
    bar = Progress(
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        disable=not sys.stderr.isatty(),
        redirect_stdout=sys.stdout.isatty(),
    )
    with opened as file, bar:
        task = bar.add_task(
            escape(printable(Path(name).name[-30:])), total=None if is_stdin else path.stat().st_size or None
        )

        def read(size: int) -> bytes:
            data = file.read(size)
            bar.advance(task, len(data))
            return data

        yield read


MAX_LISTED = 20
MAX_SORTS = 200


@dataclass(frozen=True)
class FileSummary:
    """The counts for one log. Its fields are those of the JSON report."""

    file: str
    version: str
    inferred: bool
    frames: int
    skipped_lines: int
    unanswered_requests: int
    unpaired_replies: int
    versions: dict[str, int]
    """How many frames were checked as each."""
    hidden_frames: int
    repeated_frames: int
    printed_frames: int
    unchecked_replies: int
    newest_first: bool


class _Notices:
    """Warnings and hidden frames. A log's form tends to affect every line, so only a few of each sort are listed."""

    def __init__(self) -> None:
        self.unlisted = 0
        self._counts: Counter[tuple[str, str]] = Counter()

    def of(self, file: str, finding: Finding) -> Iterator[tuple[str, str]]:
        notices = [("hidden", str(finding.hidden))] if finding.hidden else [("warning", x) for x in finding.warnings]
        for kind, cause in notices:
            sort = file, cause if len(self._counts) < MAX_SORTS else kind
            self._counts[sort] += 1
            if self._counts[sort] <= MAX_LISTED:
                yield kind, cause
            else:
                self.unlisted += 1


def _needed(tallies: Mapping[str, ActionCounts]) -> Tolerance:
    """Each deviation has one kind, so the union is the smallest set."""
    return reduce(or_, (tally.needed for tally in tallies.values()), Tolerance.NONE)


class TextReport:
    """The report for people: a line for each fault, and then a table."""

    def __init__(self) -> None:
        self._has_findings = False
        self._notices = _Notices()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        sys.stdout.flush()

    def finding(self, file: str, entry: LogEntry, finding: Finding) -> None:
        self._has_findings = True
        where = f"{file}:{entry.line}: {finding.action} {finding.part}"
        if entry.source is Source.RECORDER:
            where += f" {'from' if entry.sender == 'station' else 'to'} {entry.station}"
        for fault in finding.invalid.faults if finding.invalid else ():
            hint = f" [{fault.tolerance.name}]" if fault.tolerance else ""
            say(f"{where}: {fault}{hint}", "yellow" if hint else "red")
        for violation in finding.violations:
            say(f"{where}: {violation}", "red")
        for kind, cause in self._notices.of(file, finding):
            say(f"{where}: {kind}: {cause}", "cyan")

    def summary(self, files: Sequence[FileSummary], tallies: Mapping[str, ActionCounts]) -> None:
        if self._notices.unlisted:
            say(f"Further warnings and hidden frames like those above: {self._notices.unlisted}.", "cyan")
        if self._has_findings:
            say()
        rows = [
            (action, each.requests, each.responses, each.errors, each.invalid, ", ".join(names(each.needed)))
            for action, each in tallies.items()
        ]
        table(("Action", "Requests", "Responses", "Errors", "Invalid", "Tolerances"), rows)
        say()
        for each in files:
            say(_overview(each))
        intolerable, needed = sum(each.intolerable for each in tallies.values()), _needed(tallies)
        if hidden := sum(each.hidden_frames for each in files):
            say(f"Frames that the log's form hides, and that were not checked: {hidden}.", "yellow")
        if breaking := sum(each.breaking for each in tallies.values()):
            say(f"Frames that break a rule of the standard's text: {breaking}.", "red")
        if intolerable:
            say(f"Frames that no tolerance accepts: {intolerable}.", "red")
        if needed:
            flags = " | ".join(f"Tolerance.{name}" for name in names(needed))
            say(f"The smallest tolerance that accepts {'the rest' if intolerable else 'it all'}: {flags}", "yellow")
        unchecked = sum(each.unchecked_replies for each in files)
        last = [f"Replies that were not checked: {unchecked}."] if unchecked else []
        if not (needed or intolerable or breaking):
            last.insert(0, "No faults in the frames that could be checked." if hidden or unchecked else "No faults.")
        if last:
            say(" ".join(last), "yellow" if unchecked else "green")


def _overview(file: FileSummary) -> str:
    versions = " and ".join(
        f"{name} ({count})" if len(file.versions) > 1 else name for name, count in file.versions.items()
    )
    rare = {"Copies left out": file.repeated_frames, "Read from printed values": file.printed_frames}
    order = ", newest first" if file.newest_first else ""
    return (
        f"{file.file}: OCPP {versions}{' (inferred)' if file.inferred else ''}{order}. Frames: {file.frames}. "
        f"Lines skipped: {file.skipped_lines}. Requests unanswered: {file.unanswered_requests}. "
        f"Replies without a request: {file.unpaired_replies}."
    ) + "".join(f" {label}: {count}." for label, count in rare.items() if count)


class JsonReport:
    """The report for scripts: one object, which is whole even if the run stops, with "error" for the summary."""

    def __init__(self) -> None:
        self._separator = ""
        self._tail: dict[str, object] = {}
        self._notices = _Notices()
        self._listed: list[Mapping[str, object]] = []

    def __enter__(self) -> Self:
        sys.stdout.write('{"faults": [')
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        tail = {"error": str(error)} if error else self._tail
        notices = {"notices": self._listed} if self._listed or not error else {}
        print(f"\n], {json.dumps(tail | notices)[1:]}", flush=True)

    def finding(self, file: str, entry: LogEntry, finding: Finding) -> None:
        where = {
            "file": file,
            "line": entry.line,
            "station": entry.station,
            "action": finding.action,
            "part": finding.part,
        }
        self._listed += [where | {"kind": kind, "cause": cause} for kind, cause in self._notices.of(file, finding)]
        for fault in finding.invalid.faults if finding.invalid else ():
            what = {"path": fault.path, "cause": fault.cause, "tolerance": fault.tolerance and fault.tolerance.name}
            self._write(where | what)
        for violation in finding.violations:
            self._write(where | asdict(violation) | {"tolerance": None})

    def _write(self, fault: Mapping[str, object]) -> None:
        sys.stdout.write(f"{self._separator}\n{json.dumps(fault)}")
        self._separator = ","

    def summary(self, files: Sequence[FileSummary], tallies: Mapping[str, ActionCounts]) -> None:
        self._tail = {
            "files": [asdict(each) for each in files],
            "actions": {
                action: {name: getattr(each, name) for name in ("requests", "responses", "errors", "invalid")}
                | {"tolerances": names(each.needed)}
                for action, each in tallies.items()
            },
            "tolerances": names(_needed(tallies)),
            "never_accepted": sum(each.intolerable for each in tallies.values()),
        }
