"""What the text around a frame says about it: whose it is, and what wrote it there."""

import csv
import json
import re
from contextlib import suppress
from functools import lru_cache

from ocppj.cli.logs.entries import Hidden, LogEntry, Source
from ocppj.model.version import Role

MAX_CONTEXT = 400
"""Characters on each side of a frame that are searched."""
MAX_NAME = 200

_ZEROS = str.maketrans("123456789", "0" * 9)
_SENDERS: dict[object, Role] = {"from_station": "station", "to_station": "csms"}
_NOUN = r"(?:charge[ _-]?(?:point|box)|(?:charging[ _-]?)?station|charger|cp)"
_KEY = rf"(?:{_NOUN}(?:[ _-]?(?:id|identity|name))?|identity)"
_NAME = r"([\w.*+@|-]{1,48}+)"
_STATIONS = (
    re.compile(rf"""\b{_KEY}(?:\\?["']: ?|=)\\?["']?{_NAME}""", re.I),
    re.compile(rf"(?<![^\s:\]]){_NAME}: (?:receive message|send) $"),  # the ocpp package
    re.compile(rf" (?:recv|send|JSON message (?:from|to)) {_NAME}: $"),  # evcc and ocpp-go
    re.compile(r"\b((?:CP|CS|CB|[Cc]harger|[Ss]tation)[_-]?\d[\w-]{0,40}+)"),
)
_COLUMN = re.compile(rf"\W{{0,3}}{_KEY}\W{{0,3}}", re.I)
_SOCKET = re.compile(r"[<>] (?:TEXT|BINARY) ")
_ERROR = re.compile(
    r"\b(?:warn(?:ing)?|wrn|err|severe|fatal|critical|fail(?:ed|ure)|refused|invalid|unable|cannot)\b"
    r"|(?<!call)(?<!no)(?:error|exception)\b"
)


def recorded(line: str) -> LogEntry | None:
    """The frame in a line that `--record` wrote."""
    if not (line.lstrip().startswith("{") and '_station"' in line):
        return None
    with suppress(ValueError, RecursionError):
        match json.loads(line):
            case {"identity": str(station), "direction": str(way), "version": str(version), **rest} if way in _SENDERS:
                text = rest.get("frame")
                if isinstance(text, str) or (text is None and "hidden" in rest):
                    return LogEntry(
                        text or "",
                        Hidden.WITHHELD if text is None else None,
                        source=Source.RECORDER,
                        station=station[:MAX_NAME],
                        sender=_SENDERS[way],
                        version=version[:MAX_NAME],
                    )
    return None


class Labeller:
    def __init__(self) -> None:
        self._column: tuple[str, int] | None = None
        """The delimiter of a table, and which of its columns names the station."""

    def read_header(self, line: str) -> None:
        for delimiter in ",;\t|":
            cells = line[:MAX_CONTEXT].split(delimiter)
            for index, cell in enumerate(cells if len(cells) > 1 else ()):
                if _COLUMN.fullmatch(cell):
                    self._column = delimiter, index
                    return

    def label(self, entry: LogEntry, before: str, after: str) -> None:
        around = f"{before}{after}"
        if not around:
            return
        station, source = _labels_in(around.translate(_ZEROS), len(before))
        entry.station = self._cell(around) or around[station] or None
        entry.source = source or entry.source

    def _cell(self, row: str) -> str | None:
        if self._column is None:
            return None
        delimiter, index = self._column
        with suppress(csv.Error, IndexError):
            return next(csv.reader([row], delimiter=delimiter, skipinitialspace=True))[index].strip() or None
        return None


@lru_cache(maxsize=1024)
def _labels_in(around: str, frame_at: int) -> tuple[slice, Source | None]:
    """Where the station's name is, and the source. With its digits made alike, a log has few different prefixes."""
    before, after = around[:frame_at], around[frame_at:]
    source = Source.SOCKET if _SOCKET.search(before) else Source.ERROR if _ERROR.search(around.lower()) else None
    for pattern in _STATIONS:
        for offset, text in ((0, before), (frame_at, after)):
            if found := pattern.search(text):
                return slice(offset + found.start(1), offset + found.end(1)), source
    return slice(0), source
