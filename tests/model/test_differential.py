"""ocppj and jsonschema must agree on every message of every version."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ocppj import InvalidPayload, Tolerance
from ocppj.model import base
from tests.support.samples import (
    ABSENT,
    BINDINGS,
    JSON,
    MESSAGES,
    PACKAGE,
    judge,
    model_of,
    payloads,
    places,
    sample,
    schema_of,
)

OTHER_TYPES = [None, True, 1, 1.0, 1.5, "1", "", [], {}]
DATE_TIMES = ["2025-03-04T05:06:07.120-03:30", "2025-03-04T05:06:07", "2025-02-30T05:06:07Z", "1700000000"]
URIS = ["mailto:a@b", "http://[::1]:80/?a#b", "no-scheme", "http://a b", "http://a/%zz", "http://a:b/", "http://é"]


def changes(place):
    node, value = place.node, place.value
    yield from OTHER_TYPES
    if place.path:
        yield ABSENT
    if "properties" in node:
        yield value | {"unknown": 1}
        yield value | {"custom_data": {"vendorId": "x"}}
    if "maxLength" in node:
        yield from ("\U0001f50c" * node["maxLength"], "x" * (node["maxLength"] + 1))
    if "enum" in node:
        yield from (*node["enum"], value.swapcase())
    if "format" in node:
        yield from DATE_TIMES if node["format"] == "date-time" else URIS
    if node.get("type") in ("integer", "number"):
        yield from (-1, 2**40, 21.4, 21.45)
        yield from (int(node[bound]) + step for bound in ("minimum", "maximum") if bound in node for step in (-1, 0, 1))
    if "items" in node:
        for count in {node.get("minItems", 1), node.get("maxItems", 2), node.get("maxItems", 2) + 1}:
            yield [sample(node["items"])] * count


def assert_agree(version, message, payload):
    try:
        model = model_of(version, message).from_json(json.dumps(payload))
    except InvalidPayload as error:
        assert not judge(version, message).is_valid(payload), (payload, error)
    else:
        assert judge(version, message).is_valid(payload), payload
        written = model.to_json()
        assert json.loads(written) == payload
        assert type(model).from_json(written) == model


@pytest.mark.parametrize(("version", "actions"), [("1.6", 39), ("2.0.1", 64), ("2.1", 91)])
def test_every_published_message_has_a_model(version, actions):
    files = list((PACKAGE / f"v{version.replace('.', '')}" / "schemas").glob("*.json"))
    assert len(BINDINGS[version].VERSION.actions) == actions
    assert len([name for name, _ in MESSAGES if name == version]) == len(files)


@pytest.mark.slow
@pytest.mark.parametrize(("version", "message"), MESSAGES)
def test_smallest_fullest_and_one_change_at_every_place(version, message):
    schema = schema_of(version, message)
    for payload in (sample(schema), sample(schema, full=True)):
        assert judge(version, message).is_valid(payload)
        assert_agree(version, message, payload)
    for place in places(schema):
        for value in changes(place):
            assert_agree(version, message, place.holding(value))


@pytest.mark.slow
@settings(max_examples=600)
@given(st.data())
def test_any_valid_payload_round_trips_on_the_fast_path(data):
    version, message = data.draw(st.sampled_from(MESSAGES))
    payload = data.draw(payloads(schema_of(version, message)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(base, "read", None)  # the slow path would fail
        model = model_of(version, message).from_json(json.dumps(payload), tolerance=Tolerance.ALL)
    assert json.loads(model.to_json()) == payload
    assert model.deviations == ()


@pytest.mark.slow
@settings(max_examples=600)
@given(st.data(), JSON)
def test_any_value_anywhere_gets_the_same_verdict(data, value):
    version, message = data.draw(st.sampled_from(MESSAGES))
    place = data.draw(st.sampled_from(list(places(schema_of(version, message)))))
    if place.node.get("type") == "number" and isinstance(value, int | float) and abs(value) > 2**53:
        value = 2**53  # a number is a float in Python, and has no more digits than this
    assert_agree(version, message, place.holding(value))
