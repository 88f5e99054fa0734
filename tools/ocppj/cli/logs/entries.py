"""What a log holds of one frame."""

import re
from dataclasses import dataclass
from enum import Enum, StrEnum, auto

from ocppj.model.version import Role

ELLIPSIS = re.compile(
    r"\.\.\.|\u2026|[\[(<]\s?(?:\w{1,12} ){0,3}(?:truncated|omitted|snip|more)\b|\btruncated\W{0,3}$", re.I
)
"""What loggers put in the place of the text that they leave out."""


class Hidden(StrEnum):
    """How the log's form keeps a frame from being judged."""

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
    """What wrote a frame into the log. One frame may be there once from each."""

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
