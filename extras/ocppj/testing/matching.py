"""The shortest texts that match a JSON Schema `pattern`.

The pattern is followed one character at a time, along all of its branches at once. Which characters a class or an
escape stands for is asked of the engine that validates messages, so the two cannot disagree.
"""

import re
import string
import sys
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice, product
from typing import Literal, TypeAlias, get_args

from ocppj.model.shapes import matcher

MAX_STEPS = 500_000
_ESCAPE = r"\\(?:[pPux]\{[^}]*\}|u[0-9A-Fa-f]{4}|x[0-9A-Fa-f]{2}|c[A-Za-z]|.)"
_TOKEN = re.compile(
    rf"{_ESCAPE}|\[\^?(?:{_ESCAPE}|[^]\\])*\]|\((?:\?[^:>)]*[:>])?|(?:\{{\d+(?:,\d*)?\}}|[*+?])\??|.", re.DOTALL
)
_COUNTS = {"*": "{0,}", "+": "{1,}", "?": "{0,1}"}
_COUNT = re.compile(r"\{(\d+)(,?)(\d*)\}\??")
_WORD = f"1234567890{string.ascii_letters}_"
_OTHER = f"-.{re.sub('[-._]', '', string.punctuation)} "


@dataclass(frozen=True, eq=False)
class _Alternation:
    branches: list["_Rest"]


@dataclass(frozen=True)
class _Repetition:
    part: "_Part"
    least: int
    most: int | None


_Part: TypeAlias = str | _Alternation | _Repetition
"""A string is an anchor, or what matches one character."""
_Rest: TypeAlias = tuple[_Part, ...]
"""What is still to be matched."""
_Neighbour: TypeAlias = Literal["edge", "word", "other"]
"""What stands on one side of a position in the text, as far as anchors can tell."""
_PADDING = _Repetition(".", 0, None)


def matching(pattern: str, least: int, most: int | None, variety: int) -> Iterator[str]:
    """Texts of `least` to `most` characters, shortest first. Up to `variety` are kept for each place in the pattern."""
    start = (
        _PADDING,
        _alternation(deque(_TOKEN.findall(pattern))),
        _PADDING,
    )  # a pattern may match anywhere in the text
    places: dict[tuple[_Rest, _Neighbour], list[str]] = {(start, "edge"): [""]}
    length = steps = 0
    while places and (most is None or length <= most):
        following: dict[tuple[_Rest, _Neighbour], list[str]] = {}
        for ((place, before), texts), after in product(places.items(), get_args(_Neighbour)):
            for parts in _expansions(place, before, after):
                if (steps := steps + 1) > MAX_STEPS:
                    return
                if not parts and after == "edge" and length >= least:
                    yield from texts
                elif parts and after != "edge" and (characters := _characters(parts[0], after)):
                    kept = following.setdefault((parts[1:], after), [])
                    longer = (text + each for each in characters for text in texts if text + each not in kept)
                    kept.extend(islice(longer, variety - len(kept)))
        places, length = following, length + 1


def _alternation(tokens: deque[str]) -> _Alternation:
    """Reads up to the parenthesis that closes the group."""
    branches: list[list[_Part]] = [[]]
    while tokens and (token := tokens.popleft()) != ")":
        parts = branches[-1]
        if token == "|":
            branches.append([])
        elif token.startswith("("):
            parts.append(_alternation(tokens))
        elif count := _COUNT.fullmatch(_COUNTS.get(token[0], token)):
            most = count[3] if count[2] else count[1]
            if parts:
                parts.append(_Repetition(parts.pop(), int(count[1]), int(most) if most else None))
        else:
            parts.append(token)
    return _Alternation([tuple(branch) for branch in branches])


def _expansions(place: _Rest, before: _Neighbour, after: _Neighbour) -> Iterator[_Rest]:
    """Each way on from here that starts with a character to match, or that has nothing left to match."""
    is_boundary = (before == "word") != (after == "word")
    anchors = {"^": before == "edge", "$": after == "edge", r"\b": is_boundary, r"\B": not is_boundary}
    pending, seen = [place], set[_Rest]()
    while pending:
        if (parts := pending.pop()) in seen:
            continue
        seen.add(parts)
        match parts:
            case (_Alternation() as alternation, *rest):
                pending += [(*branch, *rest) for branch in reversed(alternation.branches)]
            case (_Repetition(part, least, most), *rest):
                if most != 0:
                    pending.append((part, _Repetition(part, max(least - 1, 0), most and most - 1), *rest))
                if least == 0:
                    pending.append(parts[1:])
            case (str(anchor), *_) if anchor in anchors:
                if anchors[anchor]:
                    pending.append(parts[1:])
            case _:
                yield parts


@cache
def _characters(atom: str, side: _Neighbour) -> str:
    """Those that `atom` matches in printable ASCII, or else the first that it matches in all of Unicode."""
    matches = matcher(f"^{atom}$").isinstance_python
    if side == "word":
        return "".join(filter(matches, _WORD))
    if any(map(matches, _WORD + _OTHER)):
        return "".join(filter(matches, _OTHER))
    everything = (chr(code) for code in range(sys.maxunicode + 1) if not 0xD800 <= code <= 0xDFFF)
    return next(filter(matches, everything), "")
