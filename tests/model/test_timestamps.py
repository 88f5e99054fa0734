from datetime import UTC, datetime, timedelta, timezone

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
