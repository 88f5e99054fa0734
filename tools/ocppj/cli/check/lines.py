"""From a log's bytes to numbered lines, and joining those that one frame is spread over."""

import codecs
import io
import json
import re
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import accumulate, islice
from typing import NamedTuple

from ocppj.cli import UsageError
from ocppj.cli.check.parsing import HEAD, Hidden, LogEntry, ParseResult, ParseState, parse_frame

CHUNK = 2**16

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16's, which it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ARCHIVES = {b"\x1f\x8b": "gzip", b"PK\x03\x04": "zip"}


def check_encoding(name: str | None) -> None:
    try:
        "a".encode(name or "utf-8")
    except (LookupError, UnicodeError):
        raise UsageError(f"unknown encoding {name!r}") from None


def text_of(read: Callable[[int], bytes], name: str, encoding: str | None) -> Iterator[str]:
    """Every kind of line end becomes a newline. A code page is never guessed, since it changes lengths and names."""
    data = read(CHUNK)
    encoding = _encoding(data, name, encoding)
    decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(), translate=True)
    line = 1
    while True:
        try:
            text = decoder.decode(data, final=not data)
        except UnicodeError as error:
            line += error.object[: error.start].count(b"\n") if isinstance(error, UnicodeDecodeError) else 0
            shown = encoding.upper().removesuffix("-SIG")
            raise UsageError(f"{name}:{line}: not {shown}; name the file's encoding, as in --encoding cp1252") from None
        line += text.count("\n")
        yield text
        if not data:
            return
        data = read(CHUNK)


def _encoding(start: bytes, name: str, given: str | None) -> str:
    for mark, kind in _ARCHIVES.items():
        if start.startswith(mark):
            raise UsageError(f"{name} is a {kind} file: unpack it, or pipe it in")
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if given is not None:
        return given
    # ASCII in UTF-16 has a zero in every other byte.
    even, odd = start[:400:2].count(0), start[1:400:2].count(0)
    if max(even, odd) > len(start[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


MAX_FRAME = 2**24
"""Characters. A longer line is cut before a frame, and a longer frame is hidden, which keeps memory flat."""

_COLOUR = re.compile(r"(?:\x1b|#033)\[[\d;]{0,20}m")


class Lines:
    """A log's text as numbered lines of bounded length, with a look at those to come."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self._source = _numbered(pieces)
        self.ahead: deque[tuple[int, str]] = deque()
        """Lines that have been looked at, and not yet taken."""

    def take(self) -> tuple[int, str] | None:
        return self.ahead.popleft() if self.ahead else next(self._source, None)

    def peek(self) -> Iterator[str]:
        for _, text in self.ahead:
            yield text
        for line in self._source:
            self.ahead.append(line)
            yield line[1]


def _numbered(pieces: Iterator[str]) -> Iterator[tuple[int, str]]:
    number, size = 1, 0
    begun: list[str] = []
    for piece in pieces:
        *ended, rest = piece.split("\n")
        if ended:
            ended[0] = "".join([*begun, ended[0]])
            begun, size = [], 0
        for text in ended:
            yield number, _unwrapped(text)
            number += 1
        begun.append(rest)
        size += len(rest)
        if size > MAX_FRAME:
            text = "".join(begun)
            cut = max((head.start() for head in HEAD.finditer(text, len(text) // 2)), default=len(text))
            yield number, text[:cut]
            begun, size = [text[cut:]], len(text) - cut
    if size:
        yield number, _unwrapped("".join(begun))


def _unwrapped(text: str) -> str:
    """The line as the program wrote it, without Docker's record around it or a terminal's colours in it."""
    if text.startswith('{"log":"') and '"stream":' in text:
        with suppress(ValueError, RecursionError):
            text = str(json.loads(text)["log"]).rstrip("\r\n")
    text = text.removesuffix("^M")  # a carriage return, as an editor shows it
    if "\x1b" in text or "#033[" in text:
        return _COLOUR.sub("", text)
    return text


MAX_LINES = 200_000
MAX_PREFIX = 300
_HEAD_LINES = 4
_LINE_COST = 40
_EFFORT = 32
"""How often the log may be read over in attempts to join, which keeps the time linear whatever it holds."""

_TOKEN = re.compile(r"\w+|\s+|.")
_VARIES = re.compile(r"\w*\d\w*|TRACE|DEBUG|INFO|WARN|WARNING|ERROR|[AP]M|[A-Z]")
_INDENT = " \t\xa0]}"
_SEPARATORS = frozenset(":]|>)")


class JoinedFrame(NamedTuple):
    entries: list[LogEntry]
    lines: int
    """How many further lines the frame takes."""
    end: int
    """Where it ends in the last of them."""


class Joiner:
    """A reader of frames that are spread over lines, each of which may have the logger's prefix."""

    def __init__(self, lines: Lines) -> None:
        self._lines = lines
        self._allowance = _EFFORT * 2**18

    def passed(self, line: str) -> None:
        self._allowance += _EFFORT * (len(line) + _LINE_COST)

    def join(self, line: str, start: int) -> JoinedFrame | None:
        """The frame that begins at `start` and is unfinished at the end of the line, if the next lines finish it."""
        prefix = _TOKEN.findall(line, 0, min(start, MAX_PREFIX))
        rules: list[Callable[[str], int]] = [partial(_prefix_length, prefix, False), lambda _: 0]
        rules.append(partial(_prefix_length, prefix, True))
        failed = None
        for rule in rules if prefix else rules[:1]:
            if (attempt := self._attempt(line[start:], rule)) is None:
                continue
            reading, pieces, cuts = attempt
            ends = list(accumulate(map(len, pieces)))
            last = bisect_left(ends, reading.end)
            if not last:
                continue
            joined = JoinedFrame(reading.entries, last, cuts[last] + reading.end - ends[last - 1])
            is_indented = pieces[0].rstrip()[-1] in "[{," and all(each[:1] in _INDENT for each in pieces[1 : last + 1])
            if reading.state is ParseState.WHOLE:
                is_prefix_known = not line[:start].strip() or (rule is rules[0] and all(cuts[1 : last + 1]))
                if not (is_indented or (is_prefix_known and _is_regular(pieces[: last + 1], len(line) - cuts[1]))):
                    for entry in reading.entries:
                        entry.doubt = Hidden.WRAPPED
                return joined
            if failed is None or is_indented:
                failed = joined if is_indented else _unjoined(reading, HEAD.match(line, start) is not None)
        return failed

    def _attempt(self, first: str, rule: Callable[[str], int]) -> tuple[ParseResult, list[str], list[int]] | None:
        """Twice as many lines each time, so that a long frame is not parsed over and over."""
        pieces, cuts = [first], [0]
        following = self._following(first)
        result = None
        while self._allowance > 0 and (more := list(islice(following, max(len(pieces), _HEAD_LINES)))):
            for line in more:
                cuts.append(rule(line))
                pieces.append(line[cuts[-1] :])
            text = "".join(pieces)
            self._allowance -= len(text) + _LINE_COST * len(more)
            if (head := HEAD.match(text)) is None:
                if len(pieces) > 2 * _HEAD_LINES:
                    return None
                continue
            result = parse_frame(text, head), pieces, cuts
            if result[0].state is not ParseState.OPEN and (
                result[0].state is ParseState.WHOLE or result[0].end < len(text)
            ):
                break
        return result

    def _following(self, first: str) -> Iterator[str]:
        """The next lines, up to one that starts a frame. A quoted one may be in this frame's strings."""
        size, own = len(first), HEAD.match(first)
        depth = _backslashes(first, own.end()) if own else 0
        for line in islice(self._lines.peek(), MAX_LINES):
            size += len(line)
            head = HEAD.search(line)
            is_inner = head and (_backslashes(line, head.end()) > depth or line.endswith(": '", 0, head.start()))
            if size > MAX_FRAME or (head and not is_inner):
                return
            yield line


def _is_regular(pieces: list[str], width: int) -> bool:
    """Whether the pieces look like one text cut at one width, with no other line among them and no padding."""
    widths = {len(piece) for piece in pieces[1:-1]}
    is_padded = all(piece[-1:].isspace() for piece in pieces)
    return not is_padded and (widths <= {width} or widths <= {len(pieces[0])})


def _backslashes(text: str, start: int) -> int:
    quote = text[start : start + 16]
    return len(quote) - len(quote.lstrip("\\"))


def _unjoined(reading: ParseResult, has_head: bool) -> JoinedFrame | None:
    """None if the first line tells all that is known: it has the head, and no later line closes the brackets."""
    entry = reading.entries[0]
    if has_head and (reading.state is ParseState.OPEN or not entry.text.endswith("}]")):
        return None
    return JoinedFrame([LogEntry(entry.text, entry.hidden or Hidden.WRAPPED)], 0, 0)


def _prefix_length(prefix: list[str], any_word: bool, line: str) -> int:
    """How much of the line has the shape of the first line's prefix. Times, counters and levels may differ."""
    length = 0
    for index, (expected, token) in enumerate(zip(prefix, _TOKEN.finditer(line, 0, 2 * MAX_PREFIX), strict=False), 1):
        found = token[0]
        if expected.isspace() and found.isspace():
            length = token.start() + min(len(expected), len(found))  # any further space is the frame's
        elif expected == found:
            if found in _SEPARATORS or (index == len(prefix) and found not in "\"'["):
                length = token.end()
        elif not (expected[0].isalnum() and found[0].isalnum()) or not (
            any_word or (_VARIES.fullmatch(expected) and _VARIES.fullmatch(found))
        ):
            break
    return length
