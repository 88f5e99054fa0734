"""The one tolerance that drops data."""

import pytest

from ocppj import Deviation, InvalidPayload, Tolerance, v16

DROP = Tolerance.UNREADABLE_OPTIONALS
SCHEDULE = {"startSchedule": "0", "chargingRateUnit": "", "chargingSchedulePeriod": []}
REJECTED = {"status": "Rejected", "scheduleStart": "0", "chargingSchedule": SCHEDULE}
read = v16.GetCompositeScheduleResponse.from_dict


def test_only_the_innermost_optional_value_is_left_out():
    response = read(REJECTED, tolerance=Tolerance.ALL | DROP)
    assert response.to_dict() == {
        "status": "Rejected",
        "chargingSchedule": {"chargingRateUnit": "", "chargingSchedulePeriod": []},
    }
    dropped = [each for each in response.deviations if each.kind is DROP]
    assert dropped == [Deviation("scheduleStart", DROP, "0"), Deviation("chargingSchedule.startSchedule", DROP, "0")]


def test_an_object_goes_whole_if_what_it_requires_is_not_mended():
    response = read(REJECTED | {"connectorId": None}, tolerance=DROP)
    assert response.to_dict() == {"status": "Rejected"}
    assert [(each.path, each.original) for each in response.deviations] == [
        ("scheduleStart", "0"),
        ("chargingSchedule", SCHEDULE),
        ("connectorId", None),
    ]


def test_a_required_value_is_never_left_out():
    with pytest.raises(InvalidPayload) as refused:
        read(REJECTED | {"status": None}, tolerance=Tolerance.ALL | DROP)
    assert [fault.path for fault in refused.value.faults] == ["status"]


@pytest.mark.parametrize("tolerance", [Tolerance.ALL, ~Tolerance.NONE, ~Tolerance.ARRAYS])
def test_it_has_to_be_asked_for_by_name_and_is_not_suggested(tolerance):
    with pytest.raises(InvalidPayload, match="scheduleStart") as refused:
        read(REJECTED, tolerance=tolerance)
    assert refused.value.tolerance is None


def test_of_a_repeated_key_the_last_value_counts():
    for tolerance, text in [(Tolerance.NONE, '{"idTag":1,"idTag":"B"}'), (Tolerance.ALL, '{"idTag":"A","idTag":2}')]:
        assert v16.AuthorizeRequest.from_json(text, tolerance=tolerance).id_tag == text[-3:-1].strip('":')
