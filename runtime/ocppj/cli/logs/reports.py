"""What `ocppj check` prints. Findings go out as they are made, so that none is held in memory."""

import json
import sys
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import reduce
from operator import or_
from typing import Self

from ocppj.cli.logs.audit import Finding, Tally
from ocppj.cli.terminal import names, say, table
from ocppj.model.tolerance import Tolerance


@dataclass(frozen=True)
class FileSummary:
    file: str
    version: str
    inferred: bool
    frames: int
    skipped_lines: int
    unanswered_requests: int
    unpaired_replies: int


def _needed(tallies: Mapping[str, Tally]) -> Tolerance:
    """Each deviation has one kind, so the union is the smallest set."""
    return reduce(or_, (tally.needed for tally in tallies.values()), Tolerance.NONE)


class TextReport:
    def __init__(self) -> None:
        self._has_findings = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        sys.stdout.flush()

    def finding(self, file: str, line: int, finding: Finding) -> None:
        self._has_findings = True
        for fault in finding.invalid.faults:
            hint = f" [{fault.tolerance.name}]" if fault.tolerance else ""
            say(f"{file}:{line}: {finding.action} {finding.part}: {fault}{hint}", "yellow" if hint else "red")

    def summary(self, files: Sequence[FileSummary], tallies: Mapping[str, Tally]) -> None:
        if self._has_findings:
            say()
        rows = [
            (action, each.requests, each.responses, each.errors, each.invalid, ", ".join(names(each.needed)))
            for action, each in tallies.items()
        ]
        table(("Action", "Requests", "Responses", "Errors", "Invalid", "Tolerances"), rows)
        say()
        for each in files:
            say(
                f"{each.file}: OCPP {each.version}{' (inferred)' if each.inferred else ''}. Frames: {each.frames}. "
                f"Lines skipped: {each.skipped_lines}. Requests unanswered: {each.unanswered_requests}. "
                f"Replies without a request: {each.unpaired_replies}."
            )
        hopeless, needed = sum(each.hopeless for each in tallies.values()), _needed(tallies)
        if hopeless:
            say(f"Frames that no tolerance accepts: {hopeless}.", "red")
        if needed:
            flags = " | ".join(f"Tolerance.{name}" for name in names(needed))
            say(f"The smallest tolerance that accepts {'the rest' if hopeless else 'it all'}: {flags}", "yellow")
        elif not hopeless:
            say("No faults.", "green")


class JsonReport:
    """One object, which is whole even if the run stops: it then has "error" in the place of the summary."""

    def __init__(self) -> None:
        self._separator = ""
        self._tail: dict[str, object] = {}

    def __enter__(self) -> Self:
        sys.stdout.write('{"faults": [')
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        print(f"\n], {json.dumps({'error': str(error)} if error else self._tail)[1:]}", flush=True)

    def finding(self, file: str, line: int, finding: Finding) -> None:
        where = {"file": file, "line": line, "action": finding.action, "part": finding.part}
        for fault in finding.invalid.faults:
            what = {"path": fault.path, "cause": fault.cause, "tolerance": fault.tolerance and fault.tolerance.name}
            sys.stdout.write(f"{self._separator}\n{json.dumps(where | what)}")
            self._separator = ","

    def summary(self, files: Sequence[FileSummary], tallies: Mapping[str, Tally]) -> None:
        self._tail = {
            "files": [asdict(each) for each in files],
            "actions": {
                action: {name: getattr(each, name) for name in ("requests", "responses", "errors", "invalid")}
                | {"tolerances": names(each.needed)}
                for action, each in tallies.items()
            },
            "tolerances": names(_needed(tallies)),
            "never_accepted": sum(each.hopeless for each in tallies.values()),
        }
