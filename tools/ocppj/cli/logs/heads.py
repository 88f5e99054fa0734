"""How a frame begins, in every way that logs write it. Each repeat is bounded, so that a search stays linear."""

import re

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
