"""What an InvalidPayload says."""

import copy
import pickle

import pytest

from ocppj import Tolerance, v16
from tests.model.refusals import refusal
from tests.support.parties import TIME


def test_each_path_and_cause_is_named():
    values = [{"timestamp": TIME, "sampledValue": [{"value": "1"}, {"unit": "Hz\x1b", "a\nb": 1}]}]
    assert [
        str(fault) for fault in refusal(v16.MeterValuesRequest, {"connectorId": "1", "meterValue": values}).faults
    ] == [
        "connectorId: expected an integer, got a string",
        "meterValue[0].sampledValue[1].unit: 'Hz\\x1b' is not a UnitOfMeasure",
        "meterValue[0].sampledValue[1]['a\\nb']: unknown property",
        "meterValue[0].sampledValue[1].value: required property is missing",
    ]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"idTag":', "not JSON at character 10"),
        ("[]", "expected an object, got a list"),
        (b"\xff", "unreadable"),
        ("[" * 100_000, "nested too deeply"),
        ('{"idTag":' + "9" * 5000 + "}", "unreadable"),
    ],
    ids=range(5),
)
def test_what_is_not_a_json_object(text, cause):
    assert cause in str(refusal(v16.AuthorizeRequest, text))


def test_an_error_and_a_tolerated_model_can_cross_processes():
    error = refusal(v16.ResetRequest, {"type": "Warm"})
    assert str(pickle.loads(pickle.dumps(error))) == str(error)
    request = v16.ResetRequest.from_json('{"type":"Warm"}', tolerance=Tolerance.ALL)
    assert pickle.loads(pickle.dumps(request)) == copy.deepcopy(request) == request
