"""The tuned reader against the plain one."""

import json
from datetime import UTC

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocppj import InvalidPayload, Tolerance
from ocppj.model import reader as tuned
from tests.model.oracle import payloads as plain
from tests.support.samples import ABSENT, JSON, MESSAGES, model_of, places, put, sample, schema_of

ODD = [None, True, False, 0, 0.0, -1, 7, 1.0, 21.45, 1e308, 10**400, "", " 5 ", "1.50", "TRUE", "\ud800", "é", [], {}]
ODD += ["x" * 300, "2025-03-04 05:06", [1], {"a": 1}]
SOME = [each for each in MESSAGES if each[0] == "1.6" or each[1] in ("MeterValuesRequest", "DataTransferRequest")]


def oddities(place):
    value = place.value
    yield from (*ODD, [value], [value, value])
    if isinstance(value, str):
        yield from (value.swapcase(), f" {value} ")
    if isinstance(value, list) and value:
        yield from (value[0], value * 5)
    if isinstance(value, dict):
        upper = {key.upper(): inner for key, inner in value.items()}
        yield from (upper, value | upper, upper | {f" {key}": None for key in value}, value | {"a b": 1, "\ud800": 1})
    if place.path:
        yield ABSENT


def outcome(reader, model, text, tolerance):
    try:
        message, deviations = reader.read(model, tuned.parse(text), tolerance, UTC, 128)
    except InvalidPayload as invalid:
        return invalid.faults, invalid.tolerance
    return message, repr(vars(message)), message.model_fields_set, deviations


def assert_same(model, payload, tolerance):
    text = json.dumps(payload)
    assert outcome(tuned, model, text, tolerance) == outcome(plain, model, text, tolerance), text


@pytest.mark.slow
@pytest.mark.parametrize(("version", "message"), SOME)
def test_one_oddity_at_every_place(version, message):
    for place in places(schema_of(version, message)):
        for value in oddities(place):
            for tolerance in (Tolerance.NONE, Tolerance.ALL):
                assert_same(model_of(version, message), place.holding(value), tolerance)


@pytest.mark.slow
@settings(max_examples=400)
@given(st.data(), st.integers(0, Tolerance.ALL.value).map(Tolerance))
def test_several_oddities_under_any_tolerance(data, tolerance):
    version, message = data.draw(st.sampled_from(MESSAGES))
    payload = sample(schema_of(version, message), full=True)
    chosen = data.draw(st.lists(st.sampled_from(list(places(schema_of(version, message)))), max_size=6))
    for path, place in sorted({place.path: place for place in chosen}.items(), key=lambda each: -len(each[0])):
        payload = put(payload, path, data.draw(st.sampled_from(list(oddities(place))) | JSON))
    assert_same(model_of(version, message), payload, tolerance)
