"""Finding the frames in a log's lines: whose each is, what wrote it there, and whether it is a copy."""

import csv
import json
import re
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

from ocppj.cli.check.lines import MAX_FRAME, Joiner, Lines
from ocppj.cli.check.parsing import (
    ACTION_AT_LINE_END,
    CELLS,
    ELLIPSIS,
    ENCODED,
    HEAD,
    HEAD_AT_LINE_END,
    HEADLESS,
    ID_IN_RECORD,
    KIND_IN_RECORD,
    PAYLOAD_AT_LINE_END,
    PHP,
    PHP_START,
    SERDE,
    TUPLE,
    UNTYPED,
    Hidden,
    LogEntry,
    ParseState,
    Source,
    outline,
    parse_frame,
)
from ocppj.model.version import Role

MAX_CONTEXT = 400
"""Characters on each side of a frame that are searched."""
MAX_NAME = 200

_SENDERS: dict[object, Role] = {"from_station": "station", "to_station": "csms"}
_NOUN = r"(?:charge[ _-]?(?:point|box)|(?:charging[ _-]?)?station|charger|cp)"
_KEY = rf"(?:{_NOUN}(?:[ _-]?(?:id|identity|name))?|identity)"
_NAME = r"([\w.*+@|-]{1,48}+)"
_STATIONS = (
    re.compile(rf"""\b{_KEY}(?:\\?["']: ?|=)\\?["']?{_NAME}""", re.I),
    re.compile(rf"(?<![^\s:\]]){_NAME}: (?:receive message|send) $"),  # the ocpp package
    re.compile(rf" (?:recv|send|JSON message (?:from|to)) {_NAME}: $"),  # evcc and ocpp-go
    re.compile(r"\b((?:CP|CS|CB|[Cc]harger|[Ss]tation)[_-]?\d[\w-]{0,40}+)"),
)
_COLUMN = re.compile(rf"\W{{0,3}}{_KEY}\W{{0,3}}", re.I)
_SOCKET = re.compile(r"[<>] (?:TEXT|BINARY) ")
_ERROR = re.compile(
    r"\b(?:warn(?:ing)?|wrn|err|severe|fatal|critical|fail(?:ed|ure)|refused|invalid|unable|cannot)\b"
    r"|(?<!call)(?<!no)(?:error|exception)\b"
)


def recorded(line: str) -> LogEntry | None:
    """The frame in a line that `--record` wrote."""
    if not ('_station"' in line and line.lstrip().startswith("{")):
        return None
    try:
        record = json.loads(line)
        station, sender, version = record["identity"], _SENDERS[record["direction"]], record["version"]
    except (ValueError, RecursionError, KeyError, TypeError):
        return None
    text = record.get("frame")
    is_withheld = text is None and "hidden" in record
    if not (isinstance(station, str) and isinstance(version, str) and (isinstance(text, str) or is_withheld)):
        return None
    hidden = Hidden.WITHHELD if is_withheld else None
    return LogEntry(text or "", hidden, None, Source.RECORDER, 0, station[:MAX_NAME], sender, version[:MAX_NAME])


class Labeller:
    """A reader of the text around a frame, which says whose the frame is and what wrote it there."""

    def __init__(self) -> None:
        self._column: tuple[str, int] | None = None
        """The delimiter of a table, and which of its columns names the station."""

    def read_header(self, line: str) -> None:
        for delimiter in ",;\t|":
            cells = line[:MAX_CONTEXT].split(delimiter)
            for index, cell in enumerate(cells if len(cells) > 1 else ()):
                if _COLUMN.fullmatch(cell):
                    self._column = delimiter, index
                    return

    def label(self, entry: LogEntry, before: str, after: str) -> None:
        around = f"{before}{after}"
        if not around:
            return
        station, source = _labels_in(outline(around), len(before))
        entry.station = self._cell(around) or around[station] or None
        entry.source = source or entry.source

    def _cell(self, row: str) -> str | None:
        if self._column is None:
            return None
        delimiter, index = self._column
        with suppress(csv.Error, IndexError):
            return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))[index].strip() or None
        return None


@lru_cache(maxsize=1024)
def _labels_in(outlined: bytes, frame_at: int) -> tuple[slice, Source | None]:
    """Where the station's name is, and the source."""
    around = outlined.decode(errors="surrogatepass")
    before, after = around[:frame_at], around[frame_at:]
    source = Source.SOCKET if _SOCKET.search(before) else Source.ERROR if _ERROR.search(around.lower()) else None
    for pattern in _STATIONS:
        for offset, text in ((0, before), (frame_at, after)):
            if found := pattern.search(text):
                return slice(offset + found.start(1), offset + found.end(1)), source
    return slice(0), source


_NOT_CONTENT = " \t[],\ufeff\x00\x1a"
"""A line of these alone is blank, or the outside of a JSON list."""
_HEADER_LINES = 10
_PHP_LINES = 6
_UNQUOTED_ID = re.compile(r"\[ ?\d, [\w.-]+, ")


class Capture:
    """The frames in a log, found line by line."""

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
        while at < len(line) and (head := _next_head(line, at)):
            start, first = head.start(), number
            before = line[max(at, start - MAX_CONTEXT) : start]
            is_head = head.re is HEAD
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
        if (self._has_cells or '"{""' in line) and (found := CELLS.search(line)):
            self._has_cells |= found["cell"] is not None
            if self._has_cells:
                return LogEntry(_head(found), Hidden.SPLIT)
        return None

    def _mark_untyped(self, entry: LogEntry) -> None:
        if _UNQUOTED_ID.match(entry.text) and (found := UNTYPED.match(entry.text)) and not found["id"].isdigit():
            entry.hidden = Hidden.UNTYPED
        if entry.hidden and (found := UNTYPED.match(entry.text)):
            entry.text, entry.source = _head(found), Source.VALUE

    def _unreadable(self, line: str) -> LogEntry | None:
        """A frame in a form that cannot be judged. Its head still pairs it with the other half of its call."""
        found = UNTYPED.search(line) or TUPLE.search(line) or SERDE.search(line)
        if not found and "=>" in line and (start := PHP_START.search(line)):
            rest = [each[:MAX_CONTEXT] for each in islice(self._lines.peek(), _PHP_LINES)]
            found = PHP.match("\n".join([line[start.start() :][:MAX_CONTEXT], *rest]))
        if found:
            self._has_untyped = True
            entry = LogEntry(_head(found), Hidden.UNTYPED, source=Source.VALUE)
            self._labels.label(entry, line[: found.start()][-MAX_CONTEXT:], "")
            return entry
        if ENCODED.search(line):
            return LogEntry("", Hidden.ENCODED)
        if KIND_IN_RECORD.search(line) and ID_IN_RECORD.search(next(self._lines.peek(), "")):
            return LogEntry("", Hidden.WRAPPED)
        if not HEADLESS.search(line) and not (
            ACTION_AT_LINE_END.search(line) and PAYLOAD_AT_LINE_END.search(next(self._lines.peek(), ""))
        ):
            return None
        is_named, self._lacks_action = self._lacks_action, False
        return None if is_named else LogEntry("", Hidden.HEADLESS)


def _next_head(line: str, at: int) -> re.Match[str] | None:
    if line.find("[", at) < 0:
        return None
    return HEAD.search(line, at) or HEAD_AT_LINE_END.search(line, max(at, len(line) - 500))


def _is_cut_text(entry: LogEntry) -> bool:
    return entry.hidden is Hidden.CUT and entry.source is not Source.VALUE


def _head(found: re.Match[str]) -> str:
    if found["kind"] is None:
        return ""
    elements = [int(found["kind"]), *filter(None, (found["id"], found["action"]))]
    return json.dumps(elements).removesuffix("]") + ","


WINDOW = 64
"""How many frames apart a copy may be."""
MAX_HELD_TEXT = 2**24
_SHORTEST_STEM = len('[3,"1"')


@dataclass(slots=True)
class _Held:
    entry: LogEntry
    sources: tuple[Source, ...]
    stem: str | None = None


class Deduplicator:
    """A filter that leaves out further copies of a frame: in an error line, shortened, or from a second logger.

    A second line of the same sort is a retry, and is kept. Frames are held back, since a copy may come first.
    """

    def __init__(self, entries: Iterable[LogEntry]) -> None:
        self.count = 0
        self._entries = entries

    def __iter__(self) -> Iterator[LogEntry]:
        held: deque[_Held] = deque()
        size = since_unusual = 0
        for entry in self._entries:
            is_usual = entry.source in (Source.TRAFFIC, Source.RECORDER) and not entry.hidden
            since_unusual = since_unusual + 1 if is_usual else 0
            new = _Held(entry, (entry.source,))
            if since_unusual <= WINDOW and (first := next((old for old in reversed(held) if _is_copy(old, new)), None)):
                self.count += 1
                first.sources = (*{*first.sources, entry.source},)
                station = first.entry.station or entry.station
                if _is_better(entry, first.entry):
                    size += len(entry.text) - len(first.entry.text)
                    first.entry, first.stem = entry, new.stem
                first.entry.station = station
            else:
                held.append(new)
                size += len(entry.text)
            while len(held) > WINDOW or size > MAX_HELD_TEXT:
                size -= len(held[0].entry.text)
                yield held.popleft().entry
        yield from (each.entry for each in held)


def _is_better(new: LogEntry, old: LogEntry) -> bool:
    return not new.hidden and (old.hidden is not None or (old.source is Source.VALUE and new.source is Source.TRAFFIC))


def _is_copy(old: _Held, new: _Held) -> bool:
    first, second = old.entry, new.entry
    if second.source in old.sources:
        is_shortened = (first.hidden is Hidden.SHORTENED) != (second.hidden is Hidden.SHORTENED)
        if not (is_shortened or (second.source is Source.ERROR and len(old.sources) > 1)):
            return False
    if Source.RECORDER in (first.source, second.source):
        return False
    if first.station and second.station and first.station != second.station:
        return False
    one, other = _stem(old), _stem(new)
    if min(len(one), len(other)) < _SHORTEST_STEM:
        return False
    return one == other or bool((first.hidden and other.startswith(one)) or (second.hidden and one.startswith(other)))


def _stem(held: _Held) -> str:
    """The text without spaces, as far as it is known."""
    if held.stem is None:
        text = ELLIPSIS.split(held.entry.text, 1)[0] if held.entry.hidden else held.entry.text
        held.stem = "".join(text.split())
    return held.stem
