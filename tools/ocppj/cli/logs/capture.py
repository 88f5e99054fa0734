"""Finding the frames in a log, line by line."""

import json
import re
from collections.abc import Iterator
from itertools import islice

from ocppj.cli.logs import heads
from ocppj.cli.logs.entries import Hidden, LogEntry, Source
from ocppj.cli.logs.joining import Joiner
from ocppj.cli.logs.labels import MAX_CONTEXT, Labeller, recorded
from ocppj.cli.logs.lines import MAX_FRAME, Lines
from ocppj.cli.logs.reading import ParseState, parse_frame

_NOT_CONTENT = " \t[],\ufeff\x00\x1a"
"""A line of these alone is blank, or the outside of a JSON list."""
_HEADER_LINES = 10
_PHP_LINES = 6
_UNQUOTED_ID = re.compile(r"\[ ?\d, [\w.-]+, ")


class Capture:
    def __init__(self, pieces: Iterator[str]) -> None:
        self.skipped_lines = 0
        """Lines with text and no frame."""
        self._lines = Lines(pieces)
        self._joiner = Joiner(self._lines)
        self._labels = Labeller()
        self._has_frames = self._has_untyped = self._has_cells = False
        self._lacks_action = False
        """Whether the last frame's action may be on a later line, where it looks like a frame with no start."""

    def __iter__(self) -> Iterator[LogEntry]:
        while taken := self._lines.take():
            number, line = taken
            self._joiner.passed(line)
            if entry := recorded(line) or self._in_cells(line):
                entry.line = number
                yield entry
                continue
            is_skipped = True
            for entry in self._frames(number, line):
                is_skipped = False
                yield entry
            if not is_skipped:
                self._has_frames = True
            elif entry := self._unreadable(line):
                entry.line = number
                yield entry
            elif line.strip(_NOT_CONTENT):
                self.skipped_lines += 1
                if number <= _HEADER_LINES and not self._has_frames:
                    self._labels.read_header(line)

    def _frames(self, number: int, line: str) -> Iterator[LogEntry]:
        """Those that start on this line, or on the last line of one that does."""
        at = 0
        while head := _next_head(line, at):
            start, first = head.start(), number
            before = line[max(at, start - MAX_CONTEXT) : start]
            is_head = head.re is heads.HEAD
            if is_head and self._has_untyped and _UNQUOTED_ID.fullmatch(head[0]):
                at = head.end()  # Java's way to print a reply, not a numeric id
                continue
            state, at, entries = parse_frame(line, head) if is_head else (ParseState.OPEN, len(line), [])
            if state is ParseState.OPEN:
                if joined := self._joiner.join(line, start):
                    entries = joined.entries
                    for _ in range(joined.lines):
                        (number, line), at = self._lines.ahead.popleft(), joined.end
                        self._joiner.passed(line)
                elif is_head and not start and len(line) < MAX_FRAME and _is_cut_text(entries[0]):
                    entries[0].hidden = None  # a bare frame, with no sign of a logger that could have cut it
            after = line[at : at + MAX_CONTEXT].partition("[")[0]
            for entry in entries:
                entry.line = first
                if entry.hidden is Hidden.UNTYPED or (not entry.hidden and state is ParseState.BROKEN):
                    self._mark_untyped(entry)
                self._labels.label(entry, before, after)
                self._lacks_action = entry.hidden is not None and not (is_head and "{" in entry.text)
                yield entry

    def _in_cells(self, line: str) -> LogEntry | None:
        """After the first such frame, an id without quotes is also the spreadsheet's doing."""
        if (self._has_cells or '"{""' in line) and (found := heads.CELLS.search(line)):
            self._has_cells |= found["cell"] is not None
            if self._has_cells:
                return LogEntry(_head(found), Hidden.SPLIT)
        return None

    def _mark_untyped(self, entry: LogEntry) -> None:
        if _UNQUOTED_ID.match(entry.text) and (found := heads.UNTYPED.match(entry.text)) and not found["id"].isdigit():
            entry.hidden = Hidden.UNTYPED
        if entry.hidden and (found := heads.UNTYPED.match(entry.text)):
            entry.text, entry.source = _head(found), Source.VALUE

    def _unreadable(self, line: str) -> LogEntry | None:
        """A frame in a form that cannot be judged. Its head still pairs it with the other half of its call."""
        found = heads.UNTYPED.search(line) or heads.TUPLE.search(line) or heads.SERDE.search(line)
        if not found and "=>" in line and (start := heads.PHP_START.search(line)):
            rest = [each[:MAX_CONTEXT] for each in islice(self._lines.peek(), _PHP_LINES)]
            found = heads.PHP.match("\n".join([line[start.start() :][:MAX_CONTEXT], *rest]))
        if found:
            self._has_untyped = True
            entry = LogEntry(_head(found), Hidden.UNTYPED, source=Source.VALUE)
            self._labels.label(entry, line[: found.start()][-MAX_CONTEXT:], "")
            return entry
        if heads.ENCODED.search(line):
            return LogEntry("", Hidden.ENCODED)
        if heads.KIND_IN_RECORD.search(line) and heads.ID_IN_RECORD.search(next(self._lines.peek(), "")):
            return LogEntry("", Hidden.WRAPPED)
        if not heads.HEADLESS.search(line) and not (
            heads.ACTION_AT_LINE_END.search(line) and heads.PAYLOAD_AT_LINE_END.search(next(self._lines.peek(), ""))
        ):
            return None
        is_named, self._lacks_action = self._lacks_action, False
        return None if is_named else LogEntry("", Hidden.HEADLESS)


def _next_head(line: str, at: int) -> re.Match[str] | None:
    if line.find("[", at) < 0:
        return None
    return heads.HEAD.search(line, at) or heads.HEAD_AT_LINE_END.search(line, max(at, len(line) - 500))


def _is_cut_text(entry: LogEntry) -> bool:
    return entry.hidden is Hidden.CUT and entry.source is not Source.VALUE


def _head(found: re.Match[str]) -> str:
    if found["kind"] is None:
        return ""
    elements = [int(found["kind"]), *filter(None, (found["id"], found["action"]))]
    return json.dumps(elements).removesuffix("]") + ","
