"""Finding frames in a log: behind prefixes, over several lines, in a JSON list, or quoted in JSON records."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress

MAX_FRAME = 2**24
"""Characters. A longer frame is reported as cut short, which keeps memory flat."""

_HEAD = r'\[\s{0,200}[2-9]\s{0,200},\s{0,200}(?:"|-?[\d.]{1,40}\s{0,200},\s{0,200}["{])'
_START = re.compile(rf'{_HEAD}|"\[ ?[2-9], ?\\"')
_LOOKAHEAD = 2000
_NOT_CONTENT = " \t[],\ufeff\x00\x1a"
"""A line of these alone is blank, or the outside of a JSON list."""

# Numbers stay text, and NaN passes: this only finds where a frame ends, and the codec judges it.
_STRICT = json.JSONDecoder(parse_int=str, parse_float=str)
_LENIENT = json.JSONDecoder(parse_int=str, parse_float=str, strict=False)


class Capture:
    """Iterates over (line number, text of a frame)."""

    def __init__(self, pieces: Iterator[str]) -> None:
        self.skipped_lines = 0
        """Lines with text and no frame."""
        self._pieces = pieces
        self._buffer = ""
        self._at = 0
        self._line = 1
        self._has_frame = self._has_text = False

    def __iter__(self) -> Iterator[tuple[int, str]]:
        while True:
            if start := _START.search(self._buffer, self._at):
                self._skip_to(start.start())
                yield self._line, self._take_frame()
            else:
                self._skip_to(max(self._at, len(self._buffer) - _LOOKAHEAD))
                if not self._read_more():
                    self._buffer += "\n"
                    self._skip_to(len(self._buffer))
                    return

    def _read_more(self) -> bool:
        """At least double what is unread, so that a long frame is not parsed over and over."""
        pieces = [self._buffer[self._at :]]
        added = 0
        while added <= len(pieces[0]) and (piece := next(self._pieces, None)) is not None:
            pieces.append(piece)
            added += len(piece)
        self._buffer, self._at = "".join(pieces), 0
        return added > 0

    def _skip_to(self, end: int) -> None:
        *ended, rest = self._buffer[self._at : end].split("\n")
        for text in ended:
            self.skipped_lines += not self._has_frame and (self._has_text or bool(text.strip(_NOT_CONTENT)))
            self._has_frame = self._has_text = False
        self._has_text = self._has_text or bool(rest.strip(_NOT_CONTENT))
        self._line += len(ended)
        self._at = end

    def _take_frame(self) -> str:
        value, end = self._parse()
        text, self._at, self._has_frame = self._buffer[self._at : end], end, True
        self._line += text.count("\n")
        return value if isinstance(value, str) else text

    def _parse(self) -> tuple[object, int]:
        while True:
            try:
                return _STRICT.raw_decode(self._buffer, self._at)
            except RecursionError:
                return None, self._end_of_broken(0)
            except json.JSONDecodeError as error:
                broken_at = error.pos - self._at
                may_go_on = error.msg.startswith("Unterminated") or len(self._buffer) - error.pos < _LOOKAHEAD
            if not (may_go_on and len(self._buffer) - self._at < MAX_FRAME and self._read_more()):
                break
        with suppress(ValueError, RecursionError):  # raw control characters in a string
            value, length = _LENIENT.raw_decode(self._buffer[self._at : self._line_end(self._at + broken_at)])
            return value, self._at + length
        return None, self._end_of_broken(broken_at)

    def _end_of_broken(self, broken_at: int) -> int:
        """It goes to the end of the line where it broke, but never takes in the next frame."""
        end = self._line_end(self._at + broken_at)
        following = _START.search(self._buffer, min(self._line_end(self._at), self._at + max(broken_at, 1)), end)
        return following.start() if following else end

    def _line_end(self, start: int) -> int:
        end = self._buffer.find("\n", start)
        return len(self._buffer) if end < 0 else end
