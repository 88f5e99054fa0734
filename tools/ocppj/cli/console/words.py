"""Splitting a line into words. A value may be quoted, or be JSON with spaces in it."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass

_START = re.compile(r"\S")
_NAME = re.compile(r"""([^\s="'{\[][^\s="'{]*)=""")
_BARE = re.compile(r"\S*")
_STRING = r'"(?:[^"\\]|\\.)*+"'
_QUOTED = re.compile(rf"{_STRING}|'[^']*'")
_JSON_PART = re.compile(rf'{_STRING}|["{{}}\[\]]')


class CommandError(Exception):
    """A line cannot be carried out. The text says why, and does not repeat a value that may be a secret."""


@dataclass(frozen=True, slots=True)
class Word:
    start: int
    end: int
    name: str | None
    """What stands before `=`."""
    text: str
    """Without its quotes."""
    is_quoted: bool = False
    flaw: str | None = None

    @property
    def is_json(self) -> bool:
        return not self.is_quoted and self.text.startswith(("{", "["))


def split(line: str) -> list[Word]:
    """Never fails, since completion reads unfinished lines. The first word is an identity, which may hold `=`."""
    words: list[Word] = []
    while found := _START.search(line, words[-1].end if words else 0):
        start = found.start()
        named = _NAME.match(line, start) if words else None
        words.append(_word(line, start, named[1] if named else None, named.end() if named else start))
    return words


def _word(line: str, start: int, name: str | None, at: int) -> Word:
    if line.startswith(("'", '"'), at):
        quoted = _QUOTED.match(line, at)
        if quoted is None:
            return Word(start, len(line), name, line[at + 1 :], True, "a quote is not closed")
        end = _end_of_bare(line, quoted.end())
        flaw = None if end == quoted.end() else "a space must follow a closing quote"
        try:
            text = quoted[0][1:-1] if line[at] == "'" else json.loads(quoted[0], strict=False)
        except ValueError:
            text, flaw = "", "a backslash in double quotes starts an escape, as in JSON; use single quotes"
        return Word(start, end, name, text, True, flaw)
    closed = _end_of_json(line, at) if line.startswith(("{", "["), at) else at
    if closed is None:
        return Word(start, len(line), name, line[at:], flaw="a bracket is not closed")
    end = _end_of_bare(line, closed)
    return Word(start, end, name, line[at:end])


def _end_of_bare(line: str, at: int) -> int:
    bare = _BARE.match(line, at)
    return bare.end() if bare else at


def _end_of_json(line: str, at: int) -> int | None:
    depth = 0
    for part in _JSON_PART.finditer(line, at):
        if part[0] == '"':
            break
        depth += (part[0] in ("{", "[")) - (part[0] in ("}", "]"))
        if depth == 0:
            return part.end()
    return None


def as_word(text: str) -> str:
    """How to type a text so that `split` gives it back."""
    is_plain = re.fullmatch(r"""[^\s"'{\[#]\S*""", text) and text.isprintable()
    return text if is_plain else json.dumps(text, ensure_ascii=not text.isprintable())


def lines_in(pasted: str) -> Iterator[str]:
    """One line for each command. JSON that is spread over lines stays together."""
    held = ""
    for line in pasted.split("\n"):
        held = f"{held} {line.strip()}".strip()
        words = split(held)
        if words and (held.startswith("#") or not (words[-1].is_json and words[-1].flaw)):
            yield held
            held = ""
    if held:
        yield held
