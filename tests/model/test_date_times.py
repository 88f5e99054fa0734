"""How a model reads and writes a date-time."""

from datetime import timedelta, timezone

import pytest

from ocppj import v16
from tests.model.refusals import refusal
from tests.support.parties import NOW, TIME


@pytest.mark.parametrize(
    ("read", "written"),
    [
        ("2025-03-04t05:06:07z", TIME),
        ("2025-03-04T05:06:07+00:00", TIME),
        ("2025-03-04T05:06:07.0004Z", TIME),
        ("2025-03-04T05:06:07.1Z", "2025-03-04T05:06:07.100Z"),
        ("2025-03-04T05:06:07.999999999999-01:30", "2025-03-04T05:06:07.999-01:30"),
        ("2016-12-31T23:59:60Z", "2016-12-31T23:59:59.999Z"),
    ],
)
def test_read_and_written(read, written):
    assert v16.HeartbeatResponse.from_json(f'{{"currentTime":"{read}"}}').to_json() == f'{{"currentTime":"{written}"}}'


@pytest.mark.parametrize(
    "text", ["2025-03-04", "2025-03-04T24:00:01Z", "2025-03-04T05:06:61Z", TIME + "\n", "2025-03-04T05:06:07+01:60"]
)
def test_refused_under_any_tolerance(text):
    assert refusal(v16.HeartbeatResponse, {"currentTime": text}).tolerance is None


def test_an_offset_with_seconds_is_written_in_utc():
    moment = NOW.astimezone(timezone(timedelta(minutes=19, seconds=32)))
    assert TIME in v16.HeartbeatResponse(current_time=moment).to_json()
