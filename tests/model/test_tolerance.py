import gc
import json
import weakref
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocppj import InvalidPayload, Tolerance, v16, v201
from tests.support.samples import ABSENT, JSON, MESSAGES, Place, model_of, payloads, places, sample, schema_of

T = Tolerance


def deviations(place):
    """(kind, deviant value, what it is read as) for one place."""
    node, value, kind = place.node, place.value, place.node.get("type")
    if place.is_optional and kind:
        yield T.EMPTY_OPTIONALS, None, ABSENT
        if kind != "string" or "enum" in node or "format" in node:
            yield T.EMPTY_OPTIONALS, "", ABSENT
        if kind != "array" or node.get("minItems"):
            yield T.EMPTY_OPTIONALS, [], ABSENT
        if kind != "object" or node.get("required"):
            yield T.EMPTY_OPTIONALS, {}, ABSENT
    if kind == "object":
        if "additionalProperties" in node:
            yield T.EXTRA_FIELDS, value | {"unheardOf": [1]}, value
        for key in [key for key in value if key in node["properties"]][:1]:
            yield T.LETTER_CASE, {f" {k.upper()}" if k == key else k: v for k, v in value.items()}, value
    elif "enum" in node:
        yield T.LETTER_CASE, f"{value.swapcase()} ", value
        yield T.UNKNOWN_ENUMS, "Unheard", "Unheard"
    elif node.get("format") == "date-time":
        yield T.TIMESTAMPS, "2025-03-04 05:06", "2025-03-04T05:06:00Z"
    elif kind == "string" and "format" not in node:
        yield T.SCALAR_TYPES, 7, "7"
        if "maxLength" in node:
            yield T.LONG_STRINGS, *["x" * (node["maxLength"] + 1)] * 2
    elif kind in ("integer", "number"):
        whole = sample(node)
        yield T.SCALAR_TYPES, str(whole), whole
        if kind == "integer":
            yield T.PRECISION, whole + 0.25, whole
        if "multipleOf" in node:
            yield T.PRECISION, 1.25, 1.25
    elif kind == "boolean":
        yield T.SCALAR_TYPES, "true", True
    elif kind == "array":
        item = sample(node["items"], full=True)
        yield T.ARRAYS, item, [item]
        if "maxItems" in node:
            yield T.ARRAYS, *[[sample(node["items"])] * (node["maxItems"] + 1)] * 2
        if node.get("minItems") and not place.is_optional:
            yield T.ARRAYS, [], []


def assert_exactly(model, place, kind, deviant, expected):
    text = json.dumps(place.holding(deviant))
    with pytest.raises(InvalidPayload) as caught:
        model.from_json(text, tolerance=T.ALL & ~kind)
    assert caught.value.tolerance == kind, text
    message = model.from_json(text, tolerance=kind)
    assert json.loads(message.to_json()) == place.holding(expected)
    (deviation,) = message.deviations
    assert deviation.kind == kind
    assert deviation.path.startswith(place.text)
    if place.node["type"] != "object":
        assert (deviation.path, deviation.original) == (place.text, deviant)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "message"), MESSAGES)
def test_each_kind_on_every_field(version, message):
    for place in places(schema_of(version, message)):
        for case in deviations(place):
            assert_exactly(model_of(version, message), place, *case)


def present(node, payload, value, path=(), is_optional=False):
    yield Place(path, node, is_optional, payload)
    for key, inner in node.get("properties", {}).items():
        if key in value:
            yield from present(inner, payload, value[key], (*path, key), key not in node.get("required", []))
    for index, item in enumerate(value if "items" in node else ()):
        yield from present(node["items"], payload, item, (*path, index))


@pytest.mark.slow
@settings(max_examples=500)
@given(st.data())
def test_a_deviation_anywhere_in_any_message_needs_exactly_its_tolerance(data):
    version, message = data.draw(st.sampled_from(MESSAGES))
    schema = schema_of(version, message)
    payload = data.draw(payloads(schema))
    cases = [(place, *case) for place in present(schema, payload, payload) for case in deviations(place)]
    assert_exactly(model_of(version, message), *cases[data.draw(st.integers(0, len(cases) - 1))])


@pytest.mark.slow
@settings(max_examples=500)
@given(st.data(), JSON)
def test_a_refusals_hint_is_true(data, value):
    version, message = data.draw(st.sampled_from(MESSAGES))
    place = data.draw(st.sampled_from(list(places(schema_of(version, message)))))
    model, text = model_of(version, message), json.dumps(place.holding(value))
    try:
        model.from_json(text)
    except InvalidPayload as error:
        if error.tolerance is None:
            with pytest.raises(InvalidPayload):
                model.from_json(text, tolerance=T.ALL)
        else:
            tolerated = model.from_json(text, tolerance=error.tolerance)
            assert model.from_json(tolerated.to_json(), tolerance=T.ALL).to_json() == tolerated.to_json()


def read(model, key, text, **options):
    (value,) = json.loads(model.from_json(f'{{"{key}":{text}}}', tolerance=T.ALL, **options).to_json()).values()
    return value


@pytest.mark.parametrize(
    ("text", "expected"),
    [("1.50", "1.50"), ("1E3", "1E3"), ("-7", "-7"), ("true", "true"), ('{"a": [1.0, "é"]}', '{"a":[1.0,"é"]}')],
)
def test_a_string_keeps_numbers_as_they_were_written(text, expected):
    assert read(v16.AuthorizeRequest, "idTag", text) == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [("1.0", 1), ("2.5", 3), ("-2.5", -3), ("2.49", 2), ('" 007"', 7), ('"1.5"', 2), ('"9007199254740993"', 2**53 + 1)],
)
def test_integers(text, expected):
    assert read(v16.UnlockConnectorRequest, "connectorId", text) == expected


@pytest.mark.parametrize(("text", "expected"), [('"true"', True), ('"False"', False), ("0", False), ("1", True)])
def test_booleans(text, expected):
    assert read(v201.GetTransactionStatusResponse, "messagesInQueue", text) is expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2025-03-04T05:06:07", "2025-03-04T05:06:07+01:00"),
        ("2025-07-04T05:06:07", "2025-07-04T05:06:07+02:00"),
        ("2025-03-04 05:06:07Z", "2025-03-04T05:06:07Z"),
        ("2025-03-04T05:06:07-02", "2025-03-04T05:06:07-02:00"),
        ("2025-03-04T05:06:07+0530", "2025-03-04T05:06:07+05:30"),
        ("2025-03-04T05:06Z", "2025-03-04T05:06:00Z"),
        ("2025-03-04T05:06:07,25Z", "2025-03-04T05:06:07.250Z"),
    ],
)
def test_timestamps(text, expected):
    assert read(v16.HeartbeatResponse, "currentTime", f'"{text}"', time_zone=ZoneInfo("Europe/Berlin")) == expected


def test_a_repeated_hour_is_read_as_its_first_pass():
    text = '{"currentTime":"2025-10-26T02:30:00"}'
    response = v16.HeartbeatResponse.from_json(text, tolerance=T.TIMESTAMPS, time_zone=ZoneInfo("Europe/Berlin"))
    assert response.current_time == datetime(2025, 10, 26, 0, 30, tzinfo=UTC)


@pytest.mark.parametrize(
    ("model", "text"),
    [
        (v16.AuthorizeRequest, "{}"),
        (v16.AuthorizeRequest, '{"idTag":null}'),
        (v16.AuthorizeRequest, '{"idTag":"A",}'),
        (v16.AuthorizeRequest, '{"idTag":[1e999]}'),
        (v16.HeartbeatResponse, '{"currentTime":"03/04/2025"}'),
        (v16.ResetRequest, '{"type":null}'),
        (v16.UnlockConnectorRequest, '{"connectorId":"1,5"}'),
        (v16.UnlockConnectorRequest, '{"connectorId":"1e999"}'),
        (v16.UnlockConnectorRequest, '{"connectorId":true}'),
        (v16.MeterValuesRequest, '{"connectorId":1,"meterValue":null}'),
        (v201.SampledValue, '{"value":1' + "0" * 400 + "}"),
        (v201.GetTransactionStatusResponse, '{"messagesInQueue":2}'),
    ],
)
def test_nothing_is_guessed(model, text):
    with pytest.raises(InvalidPayload) as caught:
        model.from_json(text, tolerance=T.ALL)
    assert caught.value.tolerance is None


def test_a_key_in_two_spellings_is_one_field_and_one_extra():
    request = v16.AuthorizeRequest.from_json('{"IDTAG":"B","idTag":"A"}', tolerance=T.EXTRA_FIELDS)
    assert (request.id_tag, request.deviations[0].original) == ("A", "B")


def test_a_refusal_names_every_tolerance_that_it_takes():
    with pytest.raises(InvalidPayload, match=r"Tolerance.SCALAR_TYPES\|PRECISION would accept") as caught:
        v16.UnlockConnectorRequest.from_json('{"connectorId":"1.5"}')
    assert [fault.cause for fault in caught.value.faults] == ["expected an integer, got a string"]


def test_an_unknown_enum_value_has_the_type_is_no_member_and_is_not_remembered():
    unknown = v16.ResetRequest.from_json('{"type":"Warm"}', tolerance=T.UNKNOWN_ENUMS).type
    assert isinstance(unknown, v16.ResetType)
    assert (unknown, unknown.value) == ("Warm", "Warm")
    assert all(unknown != member for member in v16.ResetType)
    assert v16.ResetRequest(type=unknown).to_json() == '{"type":"Warm"}'
    reference = weakref.ref(unknown)
    del unknown
    gc.collect()
    assert reference() is None


def test_a_tolerated_part_can_be_put_in_a_new_message():
    info = v16.IdTagInfo.from_json(json.dumps({"status": "Odd", "parentIdTag": "x" * 30}), tolerance=T.ALL)
    assert "x" * 30 in v16.AuthorizeResponse(id_tag_info=info).to_json()
