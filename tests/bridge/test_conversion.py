"""Messages between 2.0.1 and 2.1, judged by the published schemas."""

from datetime import UTC, datetime

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocppj import Deviation, InvalidPayload, Tolerance, v16, v21, v201
from ocppj.bridge import convert
from tests.support.samples import MESSAGES, judge, model_of, payloads, places, sample, schema_of

SHARED = [name for version, name in MESSAGES if version == "2.0.1"]
UNSTATED = "NotifyMonitoringReportRequest"


def wire_path(error):
    return "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in error.absolute_path).lstrip(".")


def assert_goes_up_and_back(name, payload):
    old = model_of("2.0.1", name).from_dict(payload)
    new = convert(old, model_of("2.1", name))
    assert type(new) is model_of("2.1", name)
    assert name == UNSTATED or new.to_dict() == payload
    misfits = {wire_path(error) for error in judge("2.1", name).iter_errors(new.to_dict())}
    assert {each.path for each in new.deviations} == misfits
    assert misfits or new == model_of("2.1", name).from_dict(payload)
    back = convert(new, type(old))
    assert back.to_json() == old.to_json()
    assert convert(back, type(new)).deviations == new.deviations


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARED)
@settings(max_examples=4, deadline=None, derandomize=True, database=None)
@given(data=st.data())
def test_every_valid_message_goes_up_whole_and_shows_what_21_would_refuse(name, data):
    assert_goes_up_and_back(name, data.draw(payloads(schema_of("2.0.1", name))))


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARED)
def test_every_number_may_be_beyond_the_new_bounds(name):
    assert_goes_up_and_back(name, sample(schema_of("2.0.1", name), full=True))
    for place in places(schema_of("2.0.1", name)):
        for number in (-1, 2**40) if place.node.get("type") == "integer" else ():
            if judge("2.0.1", name).is_valid(payload := place.holding(number)):
                assert_goes_up_and_back(name, payload)


@pytest.mark.slow
@pytest.mark.parametrize("name", SHARED)
def test_a_message_goes_down_exactly_when_201_can_carry_it(name):
    schema = schema_of("2.1", name)
    cases = [sample(schema, full=True)]
    for place in places(schema):
        cases += [place.payload, place.holding(sample(place.node, full=True))]
        cases += [place.holding(0.5)] * (place.node.get("type") == "number")
    for payload in filter(judge("2.1", name).is_valid, cases):
        new = model_of("2.1", name).from_dict(payload)
        if judge("2.0.1", name).is_valid(payload):
            assert convert(new, model_of("2.0.1", name)).to_dict() == payload
        else:
            with pytest.raises(InvalidPayload, match="in OCPP 2.0.1"):
                convert(new, model_of("2.0.1", name))


def test_the_new_required_field_is_no_member_and_is_a_deviation():
    old = v201.NotifyMonitoringReportRequest.from_dict(sample(schema_of("2.0.1", UNSTATED), full=True))
    new = convert(old, v21.NotifyMonitoringReportRequest)
    assert new.monitor[0].variable_monitoring[0].event_notification_type not in list(v21.EventNotificationEnum)
    assert Deviation("monitor[0].variableMonitoring[0].eventNotificationType", Tolerance.NONE, None) in new.deviations


def test_a_tolerated_deviation_stays_tolerated_and_visible():
    payload = {"idToken": {"idToken": "x" * 300, "type": "Retina"}}
    old = v201.AuthorizeRequest.from_dict(payload, tolerance=Tolerance.ALL)
    new = convert(old, v21.AuthorizeRequest)
    assert (new.to_dict(), new.deviations) == (payload, old.deviations)
    assert len(new.deviations) == 2
    assert convert(new, v201.AuthorizeRequest) == old


def test_a_tolerated_fault_does_not_hide_a_misfit_in_the_same_place():
    new = v21.ResetRequest.from_dict({"type": "immediateandresume"}, tolerance=Tolerance.LETTER_CASE)
    with pytest.raises(InvalidPayload, match="'ImmediateAndResume' is not a ResetEnum in OCPP 2.0.1"):
        convert(new, v201.ResetRequest)
    old = v201.ResetRequest.from_dict({"type": "OnIdle", "evseId": "-1"}, tolerance=Tolerance.SCALAR_TYPES)
    assert convert(old, v21.ResetRequest).deviations == (*old.deviations, Deviation("evseId", Tolerance.NONE, -1))


def test_a_string_that_only_201_finds_too_long_goes_back_as_it_came():
    payload = {"idToken": {"idToken": "x" * 100, "type": "Central"}}
    old = v201.AuthorizeRequest.from_dict(payload, tolerance=Tolerance.LONG_STRINGS)
    assert convert(convert(old, v21.AuthorizeRequest), v201.AuthorizeRequest) == old


def test_microseconds_a_null_and_a_vendors_fields_are_kept():
    class Meter(v21.CustomData, frozen=True):
        reading: int

    now = datetime(2026, 1, 2, 3, 4, 5, 678901, UTC)
    new = v21.HeartbeatResponse(current_time=now, custom_data=Meter(vendor_id="acme", reading=3))
    old = convert(new, v201.HeartbeatResponse)
    assert (old.current_time, old.custom_data.to_dict()) == (now, {"vendorId": "acme", "reading": 3})
    null = {"vendorId": "v", "data": None}
    assert convert(v201.DataTransferRequest.from_dict(null), v21.DataTransferRequest).to_dict() == null


def test_a_vendors_data_converts_by_itself_from_and_to_its_own_class():
    class Meter(v21.CustomData, frozen=True):
        reading: int

    new = Meter(vendor_id="acme", reading=3)
    old = convert(new, v201.CustomData)
    assert (old.to_dict(), convert(old, Meter)) == ({"vendorId": "acme", "reading": 3}, new)


@pytest.mark.parametrize(
    ("message", "model", "text"),
    [
        (v16.HeartbeatRequest(), v21.HeartbeatRequest, "not a model of OCPP 2.0.1 or 2.1"),
        (v201.HeartbeatRequest(), v21.ClearCacheRequest, "does not convert to a ClearCacheRequest"),
        (v201.HeartbeatRequest(), v21.HeartbeatRequest(), "the second argument is a class"),
    ],
)
def test_only_namesakes_of_2x_convert(message, model, text):
    with pytest.raises(TypeError, match=text):
        convert(message, model)
