"""`ocppj diff`: reading its two sides, and writing the changes as text, Markdown or JSON."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ocppj.codegen import inputs, sources
from ocppj.codegen.differences import Change, compare
from ocppj.codegen.documents import SCHEMAS, VERSIONS, GeneratorError
from ocppj.codegen.inputs import SCHEMA_FILE, Input

MESSAGES_SHOWN = 6


@dataclass(frozen=True)
class DiffReport:
    """The changes from one version's schemas to another's, each with the messages that it affects."""

    old: str
    new: str
    """The two versions."""
    changes: dict[Change, list[str]]

    @property
    def title(self) -> str:
        return f"OCPP {self.old}" + (f" to {self.new}" if self.new != self.old else "")

    @property
    def summary(self) -> str:
        if not self.changes:
            return "No differences."
        invalidating, renaming = (
            sum(getattr(each, mark) for each in self.changes) for mark in ("invalidates", "renames")
        )
        counts = f"Make a valid message invalid: {invalidating}. Remove or change a Python name: {renaming}."
        return f"Differences: {len(self.changes)}. {counts}"


def reports(old: str, new: str, *, only_breaking: bool) -> list[DiffReport]:
    """One version on each side is one report. Otherwise each version is compared with itself."""
    before, after = _side(old), _side(new)
    if len(before) == len(after) == 1:
        pairs = [(*before, *after)]
    elif 1 in (len(before), len(after)):
        pairs = [(version, version) for version in before if version in after]
    else:
        pairs = [(version, version) for version in VERSIONS if version in before or version in after]
    if not pairs:
        raise GeneratorError(
            f"{old} has OCPP {' and '.join(before)}, and {new} has {' and '.join(after)}: name one of each"
        )
    found = []
    for first, second in pairs:
        changes = compare(before.get(first) or inputs.nothing(first), after.get(second) or inputs.nothing(second))
        found.append(
            DiffReport(first, second, {k: v for k, v in changes.items() if k.is_breaking or not only_breaking})
        )
    return found


def _side(text: str) -> dict[str, Input]:
    if text in VERSIONS:
        return {text: inputs.stock(text, SCHEMAS)}
    path = Path(text).absolute()
    if not path.exists():
        raise GeneratorError(f"{text}: no such folder or zip, and the stock versions are {', '.join(VERSIONS)}")
    if (path / SCHEMA_FILE).is_file() and path.name in VERSIONS:  # as in ocppj's own `schemas`
        return {path.name: inputs.stock(path.name, path.parent)}
    if imported := [version for version in VERSIONS if (path / version / SCHEMA_FILE).is_file()]:
        return {version: inputs.stock(version, path) for version in imported}
    return inputs.gather([sources.read_source(Path(text))], None, SCHEMAS, is_strict=False)


def as_text(found: list[DiffReport]) -> Iterator[tuple[str, str | None]]:
    """Each line, with its colour."""
    for report in found:
        yield report.title, "cyan"
        for change, messages in report.changes.items():
            marks = "".join(f" [{mark}]" for mark in _marks(change))
            yield f"{change.at}: {_what(change)}{marks}", "red" if change.is_breaking else None
            if not change.kind.startswith("action"):
                yield f"    in {', '.join(messages)}", None
        yield report.summary, None if report.changes else "green"


def as_markdown(found: list[DiffReport]) -> Iterator[str]:
    for report in found:
        yield from (f"### {report.title}", "", report.summary, "")
        if report.changes:
            yield from ("| Where | Change | Breaks | Messages |", "|---|---|---|---|")
            for change, messages in sorted(report.changes.items(), key=lambda each: not each[0].is_breaking):
                more = f" and {len(messages) - MESSAGES_SHOWN} more" * (len(messages) > MESSAGES_SHOWN)
                cells = change.at, _what(change), ", ".join(_marks(change)), ", ".join(messages[:MESSAGES_SHOWN]) + more
                yield f"| {' | '.join(map(_as_plain_text, cells))} |"
            yield ""


def as_json(found: list[DiffReport]) -> str:
    changes = [
        {
            "versions": [report.old, report.new],
            **{name: getattr(change, name) for name in ("at", "kind", "old", "new", "invalidates", "renames")},
            "messages": messages,
        }
        for report in found
        for change, messages in report.changes.items()
    ]
    return json.dumps({"changes": changes}, indent=2)


def _what(change: Change) -> str:
    old, new = ("none" if each is None else json.dumps(each, ensure_ascii=False) for each in (change.old, change.new))
    if change.kind.endswith(("added", "removed")):
        return change.kind + (f": {new if change.old is None else old}" if change.kind.startswith("value") else "")
    return f"{change.kind} from {old} to {new}"


def _marks(change: Change) -> list[str]:
    return ["invalidates messages"] * change.invalidates + ["changes Python"] * change.renames


def _as_plain_text(text: str) -> str:
    """A schema's names must not become links, mentions or markup in a pull request."""
    return re.sub(r"[^\w .,:\"-]|(?<!\w)_|:(?! )|(?<=www)\.", lambda match: f"&#{ord(match[0])};", text)
