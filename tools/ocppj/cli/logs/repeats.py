"""Leaving out further copies of a frame: in an error line, shortened, or from a second logger."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ocppj.cli.logs.entries import ELLIPSIS, Hidden, LogEntry, Source

WINDOW = 64
"""How many frames apart a copy may be."""
MAX_HELD_TEXT = 2**24
_SHORTEST_STEM = len('[3,"1"')


@dataclass(slots=True)
class _Held:
    entry: LogEntry
    sources: tuple[Source, ...]
    stem: str | None = None


class Deduplicator:
    """A second line of the same sort is a retry, and is kept. Frames are held back, since a copy may come first."""

    def __init__(self, entries: Iterable[LogEntry]) -> None:
        self.count = 0
        self._entries = entries

    def __iter__(self) -> Iterator[LogEntry]:
        held: deque[_Held] = deque()
        size = since_unusual = 0
        for entry in self._entries:
            is_usual = entry.source in (Source.TRAFFIC, Source.RECORDER) and not entry.hidden
            since_unusual = since_unusual + 1 if is_usual else 0
            new = _Held(entry, (entry.source,))
            if since_unusual <= WINDOW and (first := next((old for old in reversed(held) if _is_copy(old, new)), None)):
                self.count += 1
                first.sources = (*{*first.sources, entry.source},)
                station = first.entry.station or entry.station
                if _is_better(entry, first.entry):
                    size += len(entry.text) - len(first.entry.text)
                    first.entry, first.stem = entry, new.stem
                first.entry.station = station
            else:
                held.append(new)
                size += len(entry.text)
            while len(held) > WINDOW or size > MAX_HELD_TEXT:
                size -= len(held[0].entry.text)
                yield held.popleft().entry
        yield from (each.entry for each in held)


def _is_better(new: LogEntry, old: LogEntry) -> bool:
    return not new.hidden and (old.hidden is not None or (old.source is Source.VALUE and new.source is Source.TRAFFIC))


def _is_copy(old: _Held, new: _Held) -> bool:
    first, second = old.entry, new.entry
    if second.source in old.sources:
        is_shortened = (first.hidden is Hidden.SHORTENED) != (second.hidden is Hidden.SHORTENED)
        if not (is_shortened or (second.source is Source.ERROR and len(old.sources) > 1)):
            return False
    if Source.RECORDER in (first.source, second.source):
        return False
    if first.station and second.station and first.station != second.station:
        return False
    one, other = _stem(old), _stem(new)
    if min(len(one), len(other)) < _SHORTEST_STEM:
        return False
    return one == other or bool((first.hidden and other.startswith(one)) or (second.hidden and one.startswith(other)))


def _stem(held: _Held) -> str:
    """The text without spaces, as far as it is known."""
    if held.stem is None:
        text = ELLIPSIS.split(held.entry.text, 1)[0] if held.entry.hidden else held.entry.text
        held.stem = "".join(text.split())
    return held.stem
