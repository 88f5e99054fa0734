"""A log's text as numbered lines of bounded length, with a look at those to come."""

import json
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress

from ocppj.cli.logs.heads import HEAD

MAX_FRAME = 2**24
"""Characters. A longer line is cut before a frame, and a longer frame is hidden, which keeps memory flat."""

_COLOUR = re.compile(r"(?:\x1b|#033)\[[\d;]{0,20}m")


class Lines:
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
