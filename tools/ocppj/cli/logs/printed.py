"""Frames that Python, Node, Ruby or Elixir printed as values. These keep the types, so the JSON can be rebuilt."""

import json
import re
from typing import NamedTuple

from ocppj.cli.logs.quoting import unescape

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
