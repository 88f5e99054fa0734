"""Date-times: RFC 3339, and the near misses that chargers send."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from operator import attrgetter

_EXACT = re.compile(r"\d{4}-\d\d-\d\d[Tt][0-2]\d:\d\d:\d\d(?:\.\d+)?(?:[Zz]|[+-]\d\d:[0-5]\d)", re.ASCII)
_NEAR = re.compile(
    r"(?:\+0*(?=\d{4}-))?(?P<year>\d{4})"
    r"(?:(?P<dash>-?)(?P<month>\d\d)(?P=dash)(?P<day>\d\d)|-?W(?P<week>\d\d)-?(?P<weekday>\d)|-?(?P<ordinal>\d{3}))"
    r"(?:[Tt ]|(?<=^\d{8})(?=\d{6}))"  # with nothing between date and time, only all 14 digits are unambiguous
    r"(?P<hour>\d\d)(?:(?P<colon>:?)(?P<minute>\d\d)(?:(?P=colon)(?P<second>\d\d))?)?(?:[.,](?P<fraction>\d+))?"
    r"(?:(?P<utc>[Zz])|(?P<sign>[+\u2212-])(?P<hours>\d\d)(?::?(?P<minutes>[0-5]\d))?)?",
    re.ASCII,
)
_MINUTE = timedelta(minutes=1)
_FIELDS = attrgetter("year", "month", "day", "hour", "minute", "second")
_UTC_FORMAT = "%04d-%02d-%02dT%02d:%02d:%02d.%03dZ"


def read_exact(text: str) -> datetime:
    """Read RFC 3339, or raise ValueError. A leap second becomes the instant before it."""
    if _EXACT.fullmatch(text) is None or text[11:13] == "24":  # Python 3.14 reads 24:00 as the next day
        raise ValueError("not an RFC 3339 date-time with a zone")
    if text[17:19] == "60":
        before = datetime.fromisoformat(f"{text[:17]}59{text[19:]}".upper())
        return before.replace(microsecond=999_999)
    return datetime.fromisoformat(text.upper())


def read_near(text: str, zone: tzinfo) -> datetime:
    """Read what `Tolerance.TIMESTAMPS` accepts, or raise ValueError."""
    match = _NEAR.fullmatch(text)
    if match is None:
        raise ValueError("not a date-time")
    if (
        len(text) == 19
        and match.end("second") == 19
        and match["dash"]
        and match["colon"]
        and text[11:13] < "24"
        and text[17] < "6"
    ):
        moment = datetime.fromisoformat(f"{text}Z")  # the usual miss, in a fifth of the time
    else:
        moment = _midnight(match) + _since_midnight(match)
    if match["utc"]:
        return moment
    if match["sign"]:
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return moment.replace(tzinfo=timezone(offset if match["sign"] == "+" else -offset))
    if zone is UTC:
        return moment
    # A fixed offset, because a time in the hour that a zone repeats equals no time in any other zone.
    return moment.replace(tzinfo=timezone(moment.replace(tzinfo=zone).utcoffset() or timedelta()))


def _midnight(match: re.Match[str]) -> datetime:
    year = int(match["year"])
    if match["month"]:
        return datetime(year, int(match["month"]), int(match["day"]), tzinfo=UTC)
    if match["week"]:
        return datetime.fromisocalendar(year, int(match["week"]), int(match["weekday"])).replace(tzinfo=UTC)
    day = datetime(year, 1, 1, tzinfo=UTC) + timedelta(int(match["ordinal"]) - 1)
    if day.year != year:
        raise ValueError("no such day")
    return day


def _since_midnight(match: re.Match[str]) -> timedelta:
    """A fraction is of the last unit that is given. 24:00 is the end of the day."""
    hour, minute, second = int(match["hour"]), int(match["minute"] or 0), int(match["second"] or 0)
    unit, digits = 1 if match["second"] else 60 if match["minute"] else 3600, (match["fraction"] or "0")[:18]
    microseconds = int(digits) * unit * 10**6 // 10 ** len(digits)
    if minute > 59 or second > 60 or (hour, minute, second, microseconds) > (24, 0, 0, 0):
        raise ValueError("no such time")
    if second == 60:
        second, microseconds = 59, 999_999
    return timedelta(0, 3600 * hour + 60 * minute + second, microseconds)


def write(moment: datetime) -> str:
    """RFC 3339 with at most three fractional digits, and Z for UTC."""
    if moment.tzinfo is UTC and moment.microsecond >= 1000:  # `datetime.now(UTC)`, in a third of `isoformat`'s time
        return _UTC_FORMAT % (*_FIELDS(moment), moment.microsecond // 1000)
    offset = moment.utcoffset()
    if offset is None:
        raise ValueError("a datetime needs a time zone")
    if offset and offset % _MINUTE:  # RFC 3339 offsets have no seconds
        return write(moment.astimezone(UTC))
    text = moment.isoformat("T", "milliseconds" if moment.microsecond >= 1000 else "seconds")
    return text if offset else text[:-6] + "Z"
