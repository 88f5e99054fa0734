"""The types of configuration values. Each is text: written as the standard spells it, and read as chargers do."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal
from functools import partial
from typing import Final, Generic, Protocol, TypeVar

from ocppj.model import timestamps

Read = TypeVar("Read", covariant=True)
Written = TypeVar("Written", contravariant=True)
S = TypeVar("S", bound=str)

NUMBER: Final = re.compile(r"[+-]?(\d{1,300}(\.\d{0,300})?|\.\d{1,300})([eE][+-]?\d{1,3})?", re.ASCII)
"""Bounded, so that no text costs much time or memory."""
_GAPS: Final = re.compile(r"[\s_-]+")
_TRUTHS: Final = {"true": True, "1": True, "false": False, "0": False}


class Members(Protocol):
    """A list, tuple or set of strings. One string does not fit, since its `in` takes only strings."""

    def __iter__(self) -> Iterator[str]: ...

    def __contains__(self, member: object, /) -> bool: ...


@dataclass(frozen=True)
class Kind(Generic[Read, Written]):
    """The type of a key's or a variable's value: how its text is read, and how it is written."""

    name: str
    """What an error calls it, such as `an integer`."""
    parse: Callable[[str], Read]
    """Reads a text as a value. It raises `ValueError` if the text is not of this kind."""
    write: Callable[[Written], str]
    """Writes a value as the standard spells it. It raises `TypeError` or `ValueError`, without showing the value."""
    has_empty_value: bool = False
    """Whether an empty text is a value. Otherwise it counts as not given."""
    options: tuple[str, ...] = ()
    """The values that the standard names: for the whole value, or for each member if it is a list."""

    def __repr__(self) -> str:
        return f"<Kind {self.name}>"


def _expect(value: object, *kinds: type) -> None:
    if not isinstance(value, kinds) or (isinstance(value, bool) and bool not in kinds):
        raise TypeError(f"expected {' or '.join(kind.__name__ for kind in kinds)}, got {type(value).__name__}")


def _parse_boolean(text: str) -> bool:
    if (truth := _TRUTHS.get(text.strip().lower())) is None:
        raise ValueError
    return truth


def _write_boolean(value: bool) -> str:
    _expect(value, bool)
    return "true" if value else "false"


def _parse_decimal(text: str) -> Decimal:
    if not NUMBER.fullmatch(text.strip()):
        raise ValueError
    return Decimal(text.strip())


def _write_decimal(value: Decimal | float) -> str:
    _expect(value, Decimal, float, int)
    exact = Decimal(repr(value)) if isinstance(value, float) else Decimal(value)
    if not exact.is_finite() or abs(exact.adjusted()) > 1000:
        raise ValueError("expected a finite number of an ordinary size")
    return f"{exact:f}"


def _parse_integer(text: str) -> int:
    number = _parse_decimal(text)
    if number != int(number):
        raise ValueError
    return int(number)


def _write_integer(value: int) -> str:
    _expect(value, int)
    return str(int(value))


def _parse_date_time(text: str) -> datetime:
    with suppress(OverflowError):
        moment = timestamps.read_near(text.strip(), UTC)
        if moment == timestamps.read_near(text.strip(), timezone(timedelta(hours=1))):  # it states its zone
            return moment
    raise ValueError


def _write_date_time(value: datetime) -> str:
    _expect(value, datetime)
    return timestamps.write(value)


def _write_text(value: str) -> str:
    _expect(value, str)
    return str(value)


BOOLEAN: Final = Kind[bool, bool]("true or false", _parse_boolean, _write_boolean, options=("true", "false"))
INTEGER: Final = Kind[int, int]("an integer", _parse_integer, _write_integer)
DECIMAL: Final = Kind[Decimal, Decimal | float]("a number", _parse_decimal, _write_decimal)
DATE_TIME: Final = Kind[datetime, datetime]("a date-time with a zone", _parse_date_time, _write_date_time)
TEXT: Final = Kind[str, str]("text", str, _write_text, has_empty_value=True)


def one_of(*options: S) -> Kind[S | str, S]:
    """Make the kind of a value that is one of several options.

    Args:
        *options: Strings or enum members. Each is read in any letter case.

    Returns:
        The kind. It reads a value of the station's own as that text.
    """
    return Kind("an option", partial(_known, _by_lower(options)), _write_text, options=options)


def list_of(*members: S) -> Kind[tuple[S | str, ...], Members]:
    """Make the kind of a comma-separated list.

    Args:
        *members: The strings or enum members that are known. Each is read in any letter case, and with spaces, hyphens
            or underscores between its words. If there are any, a semicolon separates too, and so does a space between
            two of them.

    Returns:
        The kind. It reads a tuple, in which any other member stays text.
    """
    joined = [_joined(member) for member in members]
    known = {key: member for key, member in zip(joined, members, strict=True) if joined.count(key) == 1}
    known |= _by_lower(members)

    def parse(text: str) -> tuple[S | str, ...]:
        return tuple(member for each in text.split(",") for member in _members_in(each, known) if member)

    return Kind("a list", parse, _write_list, has_empty_value=True, options=members)


def _by_lower(options: Iterable[S]) -> dict[str, S]:
    return {option.lower(): option for option in options}


def _known(options: dict[str, S], text: str) -> S | str:
    return options.get(text.strip().lower(), text.strip())


def _joined(words: str) -> str:
    return _GAPS.sub("", words.lower())


def _members_in(text: str, known: dict[str, S]) -> list[S | str]:
    """What stands between two commas. Without known members, nothing shows that it is more than one."""

    def member(part: str) -> S | None:
        return known.get(part.strip().lower(), known.get(_joined(part)))

    if (whole := member(text)) is not None:
        return [whole]
    if known and ";" in text:
        return [each for part in text.split(";") for each in _members_in(part, known)]
    words = [each for each in map(member, text.split()) if each is not None]
    return [*words] if len(words) == len(text.split()) else [text.strip()]


def _write_list(members: Members) -> str:
    if isinstance(members, str) or not isinstance(members, Iterable):
        raise TypeError(f"expected a list of strings, got {type(members).__name__}")
    texts = list(map(_write_text, members))
    if any("," in text or not text.strip() for text in texts):
        raise ValueError("a member of a list cannot be empty or hold a comma")
    return ",".join(sorted(texts) if isinstance(members, set | frozenset) else texts)  # a set's order varies by run
