import json
from decimal import Decimal, localcontext

import pytest

from ocppj import v16, v21, v201
from ocppj.readings import Reading, readings
from tests.support.parties import NOW, TIME

ENERGY = "Energy.Active.Import.Register"


def only(v, **sample):
    where = {"connectorId" if v is v16 else "evseId": 1}
    text = json.dumps(where | {"meterValue": [{"timestamp": TIME, "sampledValue": [sample]}]})
    (reading,) = readings(v.MeterValuesRequest.from_json(text))
    return reading


@pytest.mark.parametrize("v", [v16, v201, v21])
def test_the_defaults_are_filled_in_and_the_sample_is_kept(v):
    reading = only(v, value="7" if v is v16 else 7)
    assert reading == Reading(NOW, ENERGY, None, "Outlet", "Sample.Periodic", Decimal(7), "Wh", reading.sample)
    assert isinstance(reading.sample, v.SampledValue)
    stated = only(v, value=reading.sample.value, measurand="Voltage", phase="L1", location="EV", context="Trigger")
    assert [stated.measurand, stated.phase, stated.location, stated.context, stated.unit] == [
        *("Voltage", "L1", "EV", "Trigger", None)
    ]
    assert {type(stated.measurand), type(stated.phase)} == {str}


@pytest.mark.parametrize(
    ("text", "unit", "value", "base"),
    [
        ("1.1", "kWh", "1100", "Wh"),
        (" 12345.6789 ", "kW", "12345678.9", "W"),
        ("-.5", "kvarh", "-500", "varh"),
        ("1E-3", "kVA", "1", "VA"),
        ("2", "kvar", "2000", "var"),
        ("31", "Celcius", "31", "Celsius"),
        ("0e99999999999", "Percent", "0", "Percent"),
        *(
            (each, "kWh", "None", "Wh")
            for each in ("", "NaN", "inf", "1,5", "1_0", "\u0661", "1e999999999", "9" * 10**5)
        ),
    ],
    ids=lambda value: value[:20],
)
def test_a_16_value_is_exact_and_in_base_units(text, unit, value, base):
    with localcontext(prec=2):
        reading = only(v16, value=text, unit=unit)
    assert (str(reading.value), reading.unit) == (value, base)


@pytest.mark.parametrize(
    ("number", "measure", "value", "base"),
    [
        (1.1, {"unit": "kWh", "multiplier": 2}, "110000", "Wh"),
        (0.07, {"multiplier": 2}, "7", "Wh"),
        (5, {"unit": "KWH", "multiplier": -4}, "0.5", "Wh"),
        (50000, {"unit": "mHz"}, "50", "Hz"),
        (1, {"unit": "MHz"}, "1", "MHz"),
        (1, {"multiplier": 10**100}, None, "Wh"),
        (1, {"multiplier": -(2**31)}, None, "Wh"),
    ],
)
def test_a_2x_value_has_its_multiplier_applied(number, measure, value, base):
    reading = only(v21, value=number, unitOfMeasure=measure)
    assert (reading.value, reading.unit) == (value and Decimal(value), base)


def test_signed_data_has_no_value_but_a_2x_number_beside_its_signature_does():
    assert only(v16, value="1234", format="SignedData").value is None
    assert only(v21, value=5, signedMeterValue={"signedMeterData": "x", "encodingMethod": "OCMF"}).value == 5


def test_every_request_that_carries_samples():
    def groups(*values):
        return [{"timestamp": NOW, "sampled_value": [{"value": value}] * 2} for value in values]

    stop = v16.StopTransactionRequest(transaction_id=1, meter_stop=9, timestamp=NOW, transaction_data=groups("1", "2"))
    known = {
        "event_type": "Ended",
        "seq_no": 1,
        "trigger_reason": "Trigger",
        "transaction_info": {"transaction_id": "t"},
    }
    event = v201.TransactionEventRequest(**known, timestamp=NOW, meter_value=groups(1, 2))
    assert [each.value for each in readings(stop)] == [each.value for each in readings(event)] == [1, 1, 2, 2]
    assert readings(v16.HeartbeatRequest()) == readings(event.model_copy(update={"meter_value": None})) == []
    with pytest.raises(TypeError, match="got a dict"):
        readings({})


@pytest.mark.parametrize(("unit", "value", "base"), [(" ", 5, "Wh"), ("V ", 5, "V"), (" mHz", Decimal("0.005"), "Hz")])
def test_spaces_around_a_unit_are_no_part_of_it(unit, value, base):
    reading = only(v21, value=5, unitOfMeasure={"unit": unit})
    assert (reading.value, reading.unit) == (value, base)
