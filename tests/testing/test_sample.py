"""`sample`, with jsonschema as its judge."""

import re
from typing import Literal

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from ocppj import Model, v16, v201
from ocppj.model import shapes
from ocppj.testing import sample
from ocppj.testing.samples import full_sample, texts
from tests.codegen.inputs import BLINK, FIELDS, NUMBER, ONLY_RESET, PATTERNS, RESET, SCHEMA, TEXT
from tests.support import samples
from tests.support.processes import run_python
from tests.support.projects import Project, closed
from tests.support.samples import BINDINGS, MESSAGES, judge, model_of, schema_of


def outline(value):
    if isinstance(value, dict):
        return {key: None if key == "data" else outline(item) for key, item in value.items()}
    return list(map(outline, value)) if isinstance(value, list) else None


@pytest.mark.parametrize("version", BINDINGS)
@pytest.mark.parametrize("make", [sample, full_sample])
def test_every_message_is_valid_and_has_just_the_fields_that_it_should(version, make):
    for message in [message for name, message in MESSAGES if name == version]:
        payload = make(model_of(version, message)).to_dict()
        judge(version, message).validate(payload)
        assert outline(payload) == outline(samples.sample(schema_of(version, message), full=make is full_sample))


@pytest.mark.parametrize("package", BINDINGS.values(), ids=BINDINGS)
def test_every_exported_type_has_a_sample_that_survives_the_wire(package):
    models = [each for each in vars(package).values() if isinstance(each, type) and issubclass(each, Model)]
    assert len(models) > 2 * len(package.VERSION.actions)
    for model in models:
        assert model.from_json(sample(model).to_json()) == sample(model)


def test_it_has_the_given_fields_and_is_the_same_in_another_process():
    event = sample(v201.TransactionEventRequest, seq_no=3, offline=True)
    assert (type(event), event.seq_no, event.offline, event.evse) == (v201.TransactionEventRequest, 3, True, None)
    program = "from ocppj import v201, testing as t; print(t.sample(v201.TransactionEventRequest).to_json())"
    assert run_python("-c", program).stdout.strip() == sample(v201.TransactionEventRequest).to_json()


def test_a_dict_for_a_nested_object_is_filled_out():
    event = sample(
        v201.TransactionEventRequest,
        evse=v201.EVSE(id=4),
        transaction_info={"chargingState": "Charging"},
        meter_value=[{"sampled_value": [{"value": 7}, {}]}],
        custom_data={"note": {"a": None}},
    )
    assert (event.evse.id, event.transaction_info.charging_state) == (4, v201.ChargingStateEnum.CHARGING)
    assert [each.value for each in event.meter_value[0].sampled_value] == [7, 1]
    assert event.custom_data.to_dict() == {"vendorId": "1", "note": {"a": None}}


def test_a_field_may_be_called_model():
    assert sample(v201.ChargingStation, model="Box").model == "Box"


def test_a_hand_written_extension():
    class Cabinet(v201.CustomData, frozen=True):
        vendor_id: Literal["acme"] = "acme"
        doors: int
        labels: dict[str, int]

    assert sample(Cabinet, labels={"a": 2}) == Cabinet(doors=1, labels={"a": 2})


def test_mistakes():
    with pytest.raises(TypeError, match="TransactionEventRequest has no field 'seqno'.*seq_no"):
        sample(v201.TransactionEventRequest, seqno=3)
    with pytest.raises(TypeError, match="takes the class of a message"):
        sample(v16.HeartbeatRequest())
    with pytest.raises(ValidationError, match="at most 20"):
        sample(v16.AuthorizeRequest, id_tag="x" * 21)


def several(item, count):
    return {"type": "array", "items": item, "minItems": count, "uniqueItems": True}


FLAG = {"type": "boolean"}
HARDER = {
    "uuid": TEXT | {"pattern": "^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$"},
    "pairs": TEXT | {"pattern": "^(?:ab)+$", "minLength": 5, "maxLength": 6},
    "branch": TEXT | {"pattern": "^(a|bcd|efghij)$", "minLength": 2, "maxLength": 4},
    "padded": TEXT | {"pattern": r"\bend$", "minLength": 9},
    "long": TEXT | {"pattern": "^[a-z]+$", "minLength": 3000},
    "greek": TEXT | {"pattern": r"^[\u03b1-\u03c9]{2}$"},
    "empty": TEXT | {"maxLength": 0},
    "file": TEXT | {"format": "uri", "pattern": r"\.bin$"},
    "ftp": TEXT | {"format": "uri", "pattern": r"^ftps?://[a-z]+\.org/", "minLength": 20},
    "tiny": TEXT | {"format": "uri", "maxLength": 5},
    "negative": {"type": "integer", "maximum": -5},
    "narrow": NUMBER | {"exclusiveMinimum": 0.001, "exclusiveMaximum": 0.002},
    "stepped": NUMBER | {"multipleOf": 0.25, "exclusiveMinimum": 7.5},
    "huge": NUMBER | {"exclusiveMinimum": 1e30},
    "codes": several(TEXT | {"pattern": "^[A-C]{2}$"}, 9),
    "digits": several({"type": "integer", "minimum": -1, "maximum": 2}, 4),
    "shares": several(NUMBER | {"minimum": 0, "maximum": 1}, 5),
    "times": several(TEXT | {"format": "date-time"}, 2),
    "colours": several(TEXT | {"enum": ["red", "green"]}, 2),
    "switches": several(closed(["a"], a=FLAG, b=FLAG), 6),
    "rows": several({"type": "array", "items": FLAG, "maxItems": 2}, 7),
}
OWN = SCHEMA | closed(FIELDS | HARDER, **FIELDS, **HARDER)
IMPOSSIBLE = TEXT | {"pattern": "^a{3}$", "maxLength": 2}


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    files = {"in/Blink.json": OWN, "in/BlinkResponse.json": closed(["never"], never=IMPOSSIBLE, rarely=IMPOSSIBLE)}
    return Project(tmp_path_factory.mktemp("samples"), ONLY_RESET, RESET | BLINK | files).generate()


@pytest.mark.slow
@pytest.mark.parametrize("make", [sample, full_sample])
def test_a_users_own_bindings_with_every_keyword(project, make):
    payload = make(project.load("v201").BlinkRequest).to_dict()
    jsonschema.Draft202012Validator(OWN, format_checker=jsonschema.FormatChecker(["uri"])).validate(payload)
    assert (payload["sku"], payload["pairs"], payload["stepped"]) == ("AA-1", "ababab", 7.75)


def test_limits_that_nothing_meets_are_named(project):
    with pytest.raises(ValueError, match=r"no value within the limits of BlinkResponse\.never"):
        sample(project.load("v201").BlinkResponse)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_each_pattern_that_can_match_gets_a_text(pattern):
    assert (next(texts(shapes.Text(8, False, 0, pattern), 1), None) is None) == (pattern == "[]")


EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "[ab]", "[^a]", ".", ""]),
    lambda inner: (
        st.builds("{}{}".format, inner, inner)
        | st.builds("({}|{})".format, inner, inner)
        | st.builds("(?:{}){}".format, inner, st.sampled_from(["*", "+", "?", "{2}", "{1,3}", "{2,}", "+?"]))
    ),
    max_leaves=4,
)


@given(st.sampled_from(["{}", "^{}", "{}$", "^{}$"]), EXPRESSIONS, st.text("ab", max_size=5))
def test_if_some_text_matches_then_one_of_that_length_is_found(anchors, expression, witness):
    pattern = anchors.format(expression)
    found = next(texts(shapes.Text(len(witness), False, len(witness), pattern), 1), None)
    assert not re.search(pattern, witness) if found is None else re.search(pattern, found)
