"""The named ways in which a peer may be allowed to break the rules."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, tzinfo
from enum import Flag


class Tolerance(Flag):
    """A set of the kinds of deviation to accept. Each deviation is of exactly one kind. Combine them with `|`."""

    NONE = 0
    """No deviation: only what the schema allows."""
    EXTRA_FIELDS = 1 << 0
    """An unknown property. It is left out of the model, and the deviation keeps it."""
    EMPTY_OPTIONALS = 1 << 1
    """In an optional field: `null`, or a `""`, `[]` or `{}` that the schema refuses. Read as absent."""
    LETTER_CASE = 1 << 2
    """A key or enum value in another case or padded with spaces, when exactly one matches."""
    SCALAR_TYPES = 1 << 3
    """A value of another JSON type that can mean only one thing, such as `"5"` for 5 or 5 for `"5"`."""
    PRECISION = 1 << 4
    """A fraction in an integer, which is rounded; more decimals than the step, which are kept."""
    LONG_STRINGS = 1 << 5
    """A string over its length. It is kept whole."""
    UNKNOWN_ENUMS = 1 << 6
    """A value outside its enum. It keeps its text, has the enum's type and equals no member."""
    TIMESTAMPS = 1 << 7
    """Any other ISO 8601 spelling of a date with a time, also with no zone or with a space for `T`."""
    ARRAYS = 1 << 8
    """One item where a list belongs; too few or too many items."""
    FRAMING = 1 << 9
    """A numeric or long id, a binary frame, broken UTF-8, a BOM, raw control characters, `ping` as text."""
    ALL = (1 << 10) - 1
    """Every kind that loses nothing which the schema has a place for."""
    UNREADABLE_OPTIONALS = 1 << 10
    """An optional value that no allowed tolerance mends. The innermost optional value around the fault is left out,
    and the deviation keeps it. Neither `ALL` nor `~` includes this."""

    def __invert__(self) -> "Tolerance":
        """The rest of `ALL`. Dropping data is only ever asked for by name."""
        return Tolerance(Tolerance.ALL.value & ~self.value)


@dataclass(frozen=True, slots=True)
class Deviation:
    """One use of a tolerance."""

    path: str
    """Where in the payload, in wire names: `meterValue[0].timestamp`. Empty for the frame around it."""
    kind: Tolerance
    """The tolerance that accepted it, or `NONE` if a `repair` hook or the bridge let it through."""
    original: object = field(repr=False)
    """The JSON value as it came. It may be a password, so the repr leaves it out."""


@dataclass(frozen=True, slots=True)
class DataOptions:
    """The tolerance of the peer that a DataTransfer came from. It stays on it, for whoever reads the data inside."""

    tolerance: Tolerance = Tolerance.NONE
    time_zone: tzinfo = UTC
    report: Callable[[Sequence[Deviation], type], None] | None = None
    """Logs and counts what was tolerated in a model."""
