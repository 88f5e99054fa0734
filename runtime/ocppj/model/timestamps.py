"""Date-times: RFC 3339, and the near misses that chargers send."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from operator import attrgetter

_EXACT = re.compile(r"\d{4}-\d\d-\d\d[Tt][0-2]\d:\d\d:\d\d(?:\.\d+)?(?:[Zz]|[+-]\d\d:[0-5]\d)", re.ASCII)
_NEAR = re.compile(
    r"(?P<day>\d{4}-\d\d-\d\d)[Tt ](?P<minute>\d\d:\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"(?:(?P<utc>[Zz])|(?P<hours>[+-]\d\d)(?::?(?P<minutes>\d\d))?)?",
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
    offset = f"{match['hours'] or '+00'}:{match['minutes'] or '00'}"
    moment = read_exact(f"{match['day']}T{match['minute']}:{match['second'] or '00'}.{match['fraction'] or 0}{offset}")
    if match["utc"] or match["hours"]:
        return moment
    # A fixed offset, because a time in the hour that a zone repeats equals no time in any other zone.
    return moment.replace(tzinfo=timezone(moment.replace(tzinfo=zone).utcoffset() or timedelta()))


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
