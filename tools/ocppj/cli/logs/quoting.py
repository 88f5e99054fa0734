"""Taking off one layer of quoting: a spreadsheet's, a string literal's, or a web page's."""

import html
import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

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
