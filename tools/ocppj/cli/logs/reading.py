"""Reading the frame that starts at a head, through whatever quoting it is in."""

import json
import re
from enum import Enum, auto
from typing import NamedTuple

from ocppj.cli.logs import printed, quoting
from ocppj.cli.logs.entries import ELLIPSIS, Hidden, LogEntry, Source
from ocppj.cli.logs.heads import HEAD

MAX_LAYERS = 5
_FIRST_WINDOW = 2048
_LONGEST_HEAD = 60

# Numbers stay text, and NaN passes: this only finds where a frame ends, and the codec judges it.
_LENIENT = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)
_STRICT = json.JSONDecoder(parse_int=str, parse_float=str)
_LAST_TOKEN = re.compile(r"[\w.+\\-]{0,40}+\s*+\Z")
_STRUCTURE = re.compile(r'"(?:[^"\\]++|\\.)*+"?|[\[\]{}]', re.DOTALL)
_OPENING_APOSTROPHE = re.compile(r"(?:(?P<bytes>\bb)|(?<![\\']))'\Z")
_SIZE = re.compile(r"""['"]? \[(\d{1,12}) bytes""")
_ASSIGNMENT = re.compile(r"[\w.]{1,80} ?=")
_SYSLOG_SPACE = re.compile(r"#01[125]")


class ParseState(Enum):
    WHOLE = auto()
    OPEN = auto()
    """The text ends before the frame does."""
    BROKEN = auto()


class ParseResult(NamedTuple):
    state: ParseState
    end: int
    entries: list[LogEntry]
    """One, unless a quoted text holds several."""


def parse_frame(text: str, head: re.Match[str], depth: int = 0) -> ParseResult:
    start, quote = head.span()
    if "\\," in head[0]:
        return _quoted(text, start, quoting.ESCAPED_COMMAS, depth)
    is_plain = text[quote] == '"' and not text.startswith('""', quote)
    if not is_plain and (layer := quoting.layer_at(text, quote)):
        return _quoted(text, start, layer, depth)
    if text[start - 1 : start] == "'" and (reading := _in_apostrophes(text, start, depth)):
        return reading
    if "\\" in head[0]:  # the line breaks are escaped, and the quotes are not
        return _quoted(text, start, quoting.APOSTROPHES, depth)
    if text[quote] in "'u":
        layer = quoting.layer_around(text, start)
        return _quoted(text, start, layer, depth) if layer else _printed(text, start)
    return _json(text, head)


def _quoted(text: str, start: int, layer: quoting.Quoting, depth: int) -> ParseResult:
    body = layer.body.match(text, start)
    end = body.end() if body else len(text)
    opening = _OPENING_APOSTROPHE.search(text, max(start - 2, 0), start)
    is_around = opening is not None and layer in (quoting.DOUBLED, quoting.ESCAPED)  # a repr inside this layer
    inner = layer.decode(text[opening.start() if opening and is_around else start : end])
    entries, at, state = [], 0, ParseState.WHOLE
    while depth < MAX_LAYERS and (head := HEAD.search(inner, at)):
        state, at, found = parse_frame(inner, head, depth + 1)
        entries += found
    if state is ParseState.OPEN and end < len(text):
        state = ParseState.BROKEN  # the quote is closed, so no later line belongs to it
    if not entries:
        return ParseResult(ParseState.BROKEN, max(end, start + 1), [LogEntry("", Hidden.ENCODED)])
    return ParseResult(state, end, entries)


def _in_apostrophes(text: str, start: int, depth: int) -> ParseResult | None:
    """A repr, SQL and a shell each escape an apostrophe in their own way, and a format string does not."""
    opening = _OPENING_APOSTROPHE.search(text, max(start - 2, 0), start)
    if opening is None or depth >= MAX_LAYERS:
        return None
    for layer in (quoting.APOSTROPHES, quoting.DOUBLED_APOSTROPHES, quoting.SHELL):
        body = layer.body.match(text, start)
        if body is None or text.startswith("''", body.end()):
            continue
        inner = layer.decode(body[0])
        if size := _SIZE.match(text, body.end()):  # websockets, which leaves out the middle of a long frame
            is_short = "..." in inner and len(inner.encode(errors="replace")) != int(size[1])
            return ParseResult(ParseState.WHOLE, body.end(), [LogEntry(inner, Hidden.SHORTENED if is_short else None)])
        if opening["bytes"] or _is_json(inner):
            return _quoted(text, start, layer, depth)
    return None


def _is_json(text: str) -> bool:
    try:
        _STRICT.decode(text)
    except (ValueError, RecursionError):
        return False
    return True


def _printed(text: str, start: int) -> ParseResult:
    value = printed.printed_to_json(text, start)
    entry = LogEntry(value.text, source=Source.VALUE)
    if value.is_whole and _is_json(value.text):
        return ParseResult(ParseState.WHOLE, value.end, [entry])
    if ELLIPSIS.search(text, start, value.end + 20):
        entry.hidden = Hidden.SHORTENED
    else:
        entry.hidden = Hidden.CUT if value.may_go_on else Hidden.UNTYPED
    return ParseResult(ParseState.OPEN if value.may_go_on else ParseState.BROKEN, value.end, [entry])


def _json(text: str, head: re.Match[str]) -> ParseResult:
    """It parses a window that grows, since the parser's errors take time in proportion to all the text before them."""
    start, size = head.start(), _FIRST_WINDOW
    while True:
        window = text[start : start + size]
        if "#" in head[0]:
            window = _SYSLOG_SPACE.sub("    ", window)
        if "\xa0" in head[0]:  # it was copied from a web page
            window = window.replace("\xa0", " ")
        try:
            _, length = _LENIENT.raw_decode(window)
        except RecursionError:
            end = _balanced(text, start, len(text)) or len(text)
            return ParseResult(ParseState.BROKEN, end, [LogEntry(text[start:end])])
        except json.JSONDecodeError as error:
            if not (error.msg.startswith("Unterminated") or _LAST_TOKEN.match(window, error.pos)):
                return _broken(text, head, start + error.pos)
        else:
            return ParseResult(ParseState.WHOLE, start + length, [LogEntry(window[:length])])
        if start + size >= len(text):
            reason = Hidden.SHORTENED if ELLIPSIS.search(window) else Hidden.CUT
            return ParseResult(ParseState.OPEN, len(text), [LogEntry(window, reason)])
        size *= 4


def _broken(text: str, head: re.Match[str], broken_at: int) -> ParseResult:
    """It goes on until its brackets are closed, but never takes in the next frame."""
    start = head.start()
    if text.startswith(("=>", "%{"), broken_at):
        return _printed(text, start)
    following = HEAD.search(text, max(head.end(), broken_at - _LONGEST_HEAD))
    while following and text[following.end()] == "\\":  # in one of this frame's strings
        following = HEAD.search(text, following.end())
    limit = following.start() if following else len(text)
    closed = _balanced(text, start, limit)
    end = closed or limit
    entry = LogEntry(text[start:end])
    if ELLIPSIS.search(entry.text):
        entry.hidden = Hidden.SHORTENED
    elif _ASSIGNMENT.match(text, broken_at):
        entry.hidden = Hidden.UNTYPED
    elif text[start - 1 : start] == "\\" and text.startswith(("\\[", "\\]"), broken_at):  # Markdown
        entry.hidden = Hidden.ENCODED
    elif closed is None and "}" not in text[broken_at:end]:
        entry.hidden = Hidden.CUT  # what follows is the rest of the log's line
    return ParseResult(ParseState.BROKEN, end, [entry])


def _balanced(text: str, start: int, limit: int) -> int | None:
    depth = 0
    for token in _STRUCTURE.finditer(text, start, limit):
        depth += (token[0] in "[{") - (token[0] in "]}")
        if not depth:
            return token.end()
    return None
