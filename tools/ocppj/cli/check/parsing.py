"""Reading one frame from a log's text, through whatever quoting or printing it has been through.

Each repeat in the patterns is bounded or possessive, so that a search stays linear.
"""

import html
import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from functools import partial
from typing import NamedTuple

from ocppj.model.version import Role

ELLIPSIS = re.compile(
    r"\.\.\.|\u2026|[\[(<]\s?(?:\w{1,12} ){0,3}(?:truncated|omitted|snip|more)\b|\btruncated\W{0,3}$", re.I
)
"""What loggers put in the place of the text that they leave out."""


_ONES = bytes.maketrans(b"023456789", b"1" * 9)


def outline(text: str) -> bytes:
    """The text with its digits made alike. A log has few different ones, so what is found in one is worth keeping."""
    return text.encode(errors="surrogatepass").translate(_ONES)  # `str.translate` is several times slower


class Hidden(StrEnum):
    """A way in which the log's form keeps a frame from being judged."""

    SHORTENED = "the logger shortened the frame"
    CUT = "the frame ends early, and the log does not show whether the logger or the sender cut it"
    WRAPPED = "the frame is wrapped over lines that cannot be joined with certainty"
    HEADLESS = "the start of the frame is missing, or is in an unknown form"
    UNTYPED = "the frame is printed as a program's values, which do not show the JSON that was sent"
    SPLIT = "a spreadsheet has split the frame into cells, and dropped some of its quotes"
    ENCODED = "the frame is printed as bytes or in an encoding"
    WITHHELD = "the recorder left the frame out, since it could not be cleared of secrets"
    NO_BINDINGS = "the frame is of a version that there are no bindings for"


class Source(Enum):
    """The kind of code that wrote a frame into the log. One frame may be there once from each."""

    TRAFFIC = auto()
    RECORDER = auto()
    """`--record`, which keeps the exact text and says who sent it."""
    SOCKET = auto()
    """The debug log of a WebSocket library."""
    VALUE = auto()
    """A program that printed the parsed frame."""
    ERROR = auto()


@dataclass(slots=True)
class LogEntry:
    """What a log holds of one frame."""

    text: str
    """The frame as it was sent. If it is hidden, as much of its start as is known."""
    hidden: Hidden | None = None
    doubt: Hidden | None = None
    """Set if the text may not be what was sent, so that a fault in it proves nothing."""
    source: Source = Source.TRAFFIC
    line: int = 0
    station: str | None = None
    sender: Role | None = None
    version: str | None = None


_SPACE = r"(?:\s|\\{1,8}[nrt]|#01[125]){0,200}+"
_COMMA = rf"{_SPACE}\\?,{_SPACE}"
_DOUBLE = r'(?:\\{0,15}"|\\{1,8}(?:u0022|x22)|`"|&(?:amp;){0,3}(?:quot|#0?34|#x22);|[\u201c\u201d])'
_SINGLE = r"(?:u?\\{0,15}'|\\{1,8}u0027|&(?:apos|#0?39|#x27);)"
_QUOTES = rf"(?:{_DOUBLE}|{_SINGLE}){{1,4}}+"
_ID = r"""[^"'\\\n&]{0,200}+"""
_PAYLOAD = rf"(?:{_QUOTES}[A-Za-z][\w-]{{0,80}}+{_QUOTES}{_COMMA})?\{{"

HEAD = re.compile(
    rf"\[{_SPACE}(?:"
    rf"[2-9]{_COMMA}(?={_DOUBLE})"
    rf"|[2-6]{_COMMA}(?={_SINGLE}{{1,2}}{_ID}(?:{_SINGLE}{{1,2}}{_COMMA}(?:{_SINGLE}{{1,2}}[A-Z]|\{{|None|null)|(?<=\.\.\.)))"
    rf"|[2-9]{_COMMA}[\w.-]{{0,40}}+{_COMMA}(?={_DOUBLE}|{_SINGLE}[A-Z]|\{{)"
    # With an impossible type, only the whole shape tells a frame from another list.
    rf"|(?:{_QUOTES})?-?\d[\d.]{{0,9}}+(?:{_QUOTES})?{_COMMA}(?={_QUOTES}{_ID}{_QUOTES}{_COMMA}{_PAYLOAD})"
    r")"
)
"""It ends before a quote, which shows how the frame is escaped."""

HEAD_AT_LINE_END = re.compile(r"\[\s{0,200}+(?:\d\s?(?:,\s?[^\s\[\],]{0,45}+(?:,\s?'?)?)?)?\s{0,200}+\Z")
"""What may turn out to be a head once the next lines are added."""

_WORD = r"[\w.:-]{1,40}+"
UNTYPED = re.compile(
    # Java's and C#'s toString, and Go's %v, %q and %#v.
    rf"\[ ?(?P<kind>[2-6])(?:, ?| )\"?(?P<id>{_WORD})\"?(?:, ?| )"
    r"(?:\"?(?P<action>[A-Z][A-Za-z0-9]{3,80}+)\"?(?:, ?| ))?"
    r"(?:map\[|&?\{|\[123 |[A-Za-z][\w.$]{0,200}+[{(\[@`])"
    r"|\[\]interface ?\{\}\{[2-6], "
)
TUPLE = re.compile(rf"\((?P<kind>[2-6]), '(?P<id>{_WORD})', (?:'(?P<action>[A-Z]\w{{3,80}}+)', )?[{{']")
SERDE = re.compile(
    rf'\[Number\((?P<kind>[2-6])\), String\("(?P<id>{_WORD})"\), (?:String\("(?P<action>[A-Z]\w{{3,80}}+)"\))?'
)
CELLS = re.compile(
    rf'\[(?P<kind>[2-6])[,;\t](?P<id>{_WORD})[,;\t](?:(?P<action>[A-Z]\w{{3,80}}+)[,;\t])?(?P<cell>"\{{"")?'
)
"""A bare frame that was opened as CSV and saved again. Only a quoted `cell` proves that."""
PHP_START = re.compile(r"(?:\[0\]|\b0) ?=>")
PHP = re.compile(
    # print_r, var_export and var_dump.
    r"(?:\[0\]|0) ?=>.{0,200}?\b(?P<kind>[2-6])\b.{0,200}?\b1\]? ?=>\s{1,40}(?:string\(\d+\) )?['\"]?"
    rf"(?P<id>{_WORD}).{{0,200}}?\b2\]? ?=>\s{{1,40}}(?:string\(\d+\) )?['\"(]?"
    r"(?:[Aa]rray|object|stdClass|(?P<action>[A-Z][A-Za-z0-9]{3,80}))",
    re.DOTALL,
)
ENCODED = re.compile(
    r"\[91,? 5[0-4],? 44,? 3[24]\b|5[bB][ -]?3[2-6][ -]?2[cC][ -]?(?:20[ -]?)?22|%5[bB][2-6](?:%2[cC]|,)(?:%20|\+)?%22"
    r"|Wz[IMQUY]sI[Cikm-nj](?<![\w+/]Wz....)[\w+/]{8}"
)
HEADLESS = re.compile(r""",\s?\\{0,3}"{1,2}[A-Z][a-z]{2,20}+[A-Za-z0-9]{0,60}+\\{0,3}"{1,2},\s?\{""")
"""An action and the start of its payload."""
ACTION_AT_LINE_END = re.compile(r'(?<!": )"[A-Z][a-z]{2,20}+[A-Za-z0-9]{0,60}+",\Z')
PAYLOAD_AT_LINE_END = re.compile(r'(?<!":)\s\{\}?\Z')
KIND_IN_RECORD = re.compile(r'[\s"][2-6],(?:\\n)?"')
ID_IN_RECORD = re.compile(r'[\s"](\\"|"")[\w.:-]{1,40}+\1,(?:\\n)?"')
"""The second and third lines of an indented frame, where each line is quoted in a record of its own."""


_ESCAPE = re.compile(
    r"(?:\\x[0-9a-fA-F]{2}|\\[0-3][0-7]{2})+|(?:\\u[0-9a-fA-F]{4})+|\\U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4}"
    r"|\\u\{(?:10[0-9a-fA-F]{4}|[0-9a-fA-F]{1,5})\}|\\.",
    re.DOTALL,
)
_LETTERS = {"n": "\n", "r": "\r", "t": "\t", "b": "\b", "f": "\f", "v": "\v", "a": "\a", "e": "\x1b"}


def unescape(text: str) -> str:
    """The backslash escapes of JSON, C, Go, Java, JavaScript, PHP, Python and Rust. An unknown one stays as it is."""
    return _ESCAPE.sub(_unescaped, text)


def _unescaped(match: re.Match[str]) -> str:
    escape = match[0]
    if len(escape) == 2:
        return escape[1] if escape[1] in "\"'`\\/,;|" else _LETTERS.get(escape[1], escape)
    if escape[2] == "{":
        return chr(int(escape[3:-1], 16))
    text = escape.encode().decode("unicode_escape")
    try:
        if escape[1] in "uU":
            return text.encode("utf-16", "surrogatepass").decode("utf-16")
        return text.encode("latin-1").decode()  # the bytes of UTF-8, or else code points
    except UnicodeError:
        return text


class Quoting(NamedTuple):
    """One layer of quoting: a spreadsheet's, a string literal's, or a web page's."""

    body: re.Pattern[str]
    """Matches up to the closing quote."""
    decode: Callable[[str], str]


DOUBLED = Quoting(re.compile(r'(?:[^"]++|"")*+'), lambda text: text.replace('""', '"'))
ESCAPED = Quoting(re.compile(r'(?:[^"\\]++|\\.?)*+', re.DOTALL), unescape)
APOSTROPHES = Quoting(re.compile(r"(?:[^'\\]++|\\.?)*+", re.DOTALL), unescape)
DOUBLED_APOSTROPHES = Quoting(re.compile(r"(?:[^']++|'')*+"), lambda text: text.replace("''", "'"))
_SHELL_APOSTROPHE = re.compile(r"""'(?:"'"|\\')'""")
SHELL = Quoting(re.compile(rf"(?:[^']++|{_SHELL_APOSTROPHE.pattern})*+"), partial(_SHELL_APOSTROPHE.sub, "'"))
_POWERSHELL = Quoting(re.compile(r'(?:[^"`]++|`.?)*+', re.DOTALL), partial(re.compile(r'`(["`$])').sub, r"\1"))
ESCAPED_COMMAS = Quoting(re.compile(r"(?:[^,\\]++|\\.?)*+", re.DOTALL), unescape)
_ENTITIES = Quoting(re.compile(r'[^"<]*+'), html.unescape)
_TYPESET = Quoting(re.compile(r".*+", re.DOTALL), lambda text: text.replace("\u201c", '"').replace("\u201d", '"'))

_LAYERS = (
    (re.compile(r'\\*+""(?!\s*+[,\]])'), DOUBLED),  # two quotes before a comma are an empty id
    (re.compile(r"''(?!\s*+[,\]])"), DOUBLED_APOSTROPHES),
    (re.compile(r"u?\\++'"), APOSTROPHES),
    (re.compile(r"\\"), ESCAPED),
    (re.compile(r"`"), _POWERSHELL),
    (re.compile(r"&"), _ENTITIES),
    (re.compile(r"[\u201c\u201d]"), _TYPESET),
)
_BEFORE_OPENING = re.compile(r'(?:(?:[^"\\]++|\\.)*+"(?:[^"\\]++|\\.)*+")*?((?:[^"\\]++|\\.)*+)"(?:[^"\\]++|\\.)*+')
_MAX_BEFORE = 2000


def layer_around(text: str, start: int) -> Quoting | None:
    """The quoting of a frame that has no double quotes of its own to show it, going by an open quote before it."""
    before = _BEFORE_OPENING.fullmatch(text, 0, start) if start < _MAX_BEFORE else None
    if before is None:
        return None
    return ESCAPED if before[1].rstrip().endswith((":", "=")) else DOUBLED


def layer_at(text: str, quote: int) -> Quoting | None:
    """The outermost quoting, going by how one of the frame's own quotes is written."""
    return next((layer for pattern, layer in _LAYERS if pattern.match(text, quote)), None)


_VALUE_TOKEN = re.compile(
    r"""\s*+(?:u?(?P<string>'(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+"|`(?:[^`\\]++|\\.)*+`)"""
    r"|(?P<number>-?\d[\d.eE+-]*+(?![\w:]))"
    r"|(?P<key>[A-Za-z_$][\w$]*+(?=:)|:\w++(?=\s?=>))"
    r"|(?P<word>(?:True|False|None|true|false|null|nil)\b)"
    r"|%?(?P<mark>[\[\]{},:]|=>))",
    re.DOTALL,
)
_UNFINISHED = re.compile(r"""\s*+(?:u?['"`]|[\w=-]*+\s*+\Z)""")
_WORDS = {"True": "true", "False": "false", "None": "null", "nil": "null", "=>": ":"}


class ConvertedValue(NamedTuple):
    text: str
    """JSON, as far as the value could be read."""
    end: int
    is_whole: bool = False
    may_go_on: bool = False


def printed_to_json(text: str, start: int) -> ConvertedValue:
    """Rebuild the JSON of a frame that Python, Node, Ruby or Elixir printed as values, since those keep the types."""
    parts: list[str] = []
    depth, at = 0, start
    while token := _VALUE_TOKEN.match(text, at):
        at, kind = token.end(), token.lastgroup or ""
        part = token[kind]
        if kind == "string":
            part = json.dumps(unescape(part[1:-1]), ensure_ascii=False)
            if parts[-1].endswith('"'):  # pprint writes a long string as several
                parts[-1], part = parts[-1][:-1], part[1:]
        elif kind == "key":
            part = f'"{part.lstrip(":")}"'
        elif part in "[{":
            depth += 1
        elif part in "]}":
            depth -= 1
            if parts[-1] == ",":
                parts.pop()
        parts.append(_WORDS.get(part, part))
        if not depth:
            return ConvertedValue("".join(parts), at, is_whole=True)
    may_go_on = _UNFINISHED.match(text, at) is not None
    return ConvertedValue("".join(parts), len(text) if may_go_on else at, may_go_on=may_go_on)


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
    """How far a frame could be read."""

    WHOLE = auto()
    OPEN = auto()
    """The text ends before the frame does."""
    BROKEN = auto()


class ParseResult(NamedTuple):
    """The frames that were read from one head, and where their text ends."""

    state: ParseState
    end: int
    entries: list[LogEntry]
    """One, unless a quoted text holds several."""


def parse_frame(text: str, head: re.Match[str], depth: int = 0) -> ParseResult:
    start, quote = head.span()
    if "\\," in head[0]:
        return _quoted(text, start, ESCAPED_COMMAS, depth)
    is_plain = text[quote] == '"' and not text.startswith('""', quote)
    if not is_plain and (layer := layer_at(text, quote)):
        return _quoted(text, start, layer, depth)
    if text[start - 1 : start] == "'" and (reading := _in_apostrophes(text, start, depth)):
        return reading
    if "\\" in head[0]:  # the line breaks are escaped, and the quotes are not
        return _quoted(text, start, APOSTROPHES, depth)
    if text[quote] in "'u":
        layer = layer_around(text, start)
        return _quoted(text, start, layer, depth) if layer else _printed(text, start)
    return _json(text, head)


def _quoted(text: str, start: int, layer: Quoting, depth: int) -> ParseResult:
    body = layer.body.match(text, start)
    end = body.end() if body else len(text)
    opening = _OPENING_APOSTROPHE.search(text, max(start - 2, 0), start)
    is_around = opening is not None and layer in (DOUBLED, ESCAPED)  # a repr inside this layer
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
    for layer in (APOSTROPHES, DOUBLED_APOSTROPHES, SHELL):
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
    value = printed_to_json(text, start)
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
