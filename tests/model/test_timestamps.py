from datetime import UTC, datetime, timedelta, timezone

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from ocppj.model import timestamps


@given(st.datetimes())
@example(datetime(987, 1, 2, 3, 4, 5, 1000))
@example(datetime(2025, 1, 2, 3, 4, 5, 999))
def test_utc_is_written_the_same_whichever_object_stands_for_it(moment):
    text = timestamps.write(moment.replace(tzinfo=UTC))
    assert text == timestamps.write(moment.replace(tzinfo=timezone(timedelta(), "other")))
    assert timestamps.read_exact(text) == moment.replace(tzinfo=UTC, microsecond=moment.microsecond // 1000 * 1000)


@pytest.mark.parametrize(
    ("text", "exact"),
    [
        ("20250304T050607Z", "2025-03-04T05:06:07Z"),
        ("20250304T050607,25+0130", "2025-03-04T05:06:07.250+01:30"),
        ("20250304050607", "2025-03-04T05:06:07Z"),
        ("2025-03-04T0506", "2025-03-04T05:06:00Z"),
        ("2025-063T05:06:07Z", "2025-03-04T05:06:07Z"),
        ("2024366T05Z", "2024-12-31T05:00:00Z"),
        ("2025-W10-2T05:06:07Z", "2025-03-04T05:06:07Z"),
        ("2025W011T05", "2024-12-30T05:00:00Z"),
        ("2025-03-04T05.5Z", "2025-03-04T05:30:00Z"),
        ("2025-03-04T05:06,25Z", "2025-03-04T05:06:15Z"),
        ("2025-03-04T24:00:00Z", "2025-03-05T00:00:00Z"),
        ("2025-03-04T05:06:07\u221202", "2025-03-04T05:06:07-02:00"),
        ("+002025-03-04T05:06:07Z", "2025-03-04T05:06:07Z"),
        ("2016-12-31 23:59:60", "2016-12-31T23:59:59.999Z"),
    ],
)
def test_every_iso_spelling_of_a_date_with_a_time(text, exact):
    assert timestamps.write(timestamps.read_near(text, UTC)) == exact


@pytest.mark.parametrize(
    "text",
    [
        *("2025-03-04", "20250304", "1700000000", "1700000000000", "202503040506", "2025-03T05:06", "2025-W10T05"),
        *("250304T050607", "2025-366T05", "2025-000T05", "2025-W54-1T05", "2025-03-04T24:01", "2025-03-04T05:60"),
        *("2025-03-04T5:06", "2025-03-04T05:06+24", "2025-0304T05", "2025-03-04T05:0607"),
    ],
)
def test_what_is_ambiguous_or_impossible_is_not_read(text):
    with pytest.raises(ValueError):
        timestamps.read_near(text, UTC)
