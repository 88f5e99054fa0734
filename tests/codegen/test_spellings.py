"""Schemas as vendors and their tools write them, with jsonschema as the judge."""

import json

import jsonschema
import pytest

from ocppj import InvalidPayload
from tests.codegen.inputs import ONLY_RESET, RESET
from tests.support.projects import Project, closed

TEXT, INTEGER = {"type": "string"}, {"type": "integer"}
FIELDS = {
    "listed": {"type": ["string"], "example": "a"},
    "level": {"enum": [2, 0, 1]},
    "small": INTEGER | {"enum": [1, 2, 3], "maximum": 2, "format": "int32"},
    "whole": TEXT | {"maxLength": 2.0},
    "share": {"type": "number", "format": "double"},
    "mode": TEXT | {"enum": ["a", "abc"], "maxLength": 3, "pattern": "^a"},
    "wrapped": {"allOf": [{"$ref": "#/definitions/a%20b~1c"}]},
    "typed": {"$ref": "#/definitions/Point", "type": "object"},
    "open": {"type": "object", "additionalProperties": {}},
}
DEFINITIONS = {"a b/c": TEXT | {"maxLength": 1, "description": "One letter."}, "Point": closed(x=INTEGER)}
SCHEMA = {"$ref": "#/definitions/Body", "definitions": DEFINITIONS | {"Body": closed(**FIELDS)}}
VALUES = [None, True, -1, 0, 1, 2, 3, 0.5, "a", "ab", "abc", [], {}, {"x": 1}, {"x": "a"}, {"y": None}]


def with_action(folder, request, settings=""):
    files = {"in/GoRequest.json": request, "in/GoResponse.json": closed()}
    return Project(folder, ONLY_RESET + settings, RESET | files | {"in/actions.json": {"Go": {"sender": "csms"}}})


def is_valid(model, payload):
    try:
        model.from_json(json.dumps(payload))
    except InvalidPayload:
        return False
    return True


def test_each_spelling_gets_jsonschemas_verdict(tmp_path):
    project = with_action(tmp_path, SCHEMA).generate()
    model, judge = project.load("v201").GoRequest, jsonschema.Draft202012Validator(SCHEMA)
    payloads = [{field: value} for field in FIELDS for value in VALUES]
    assert [each for each in payloads if is_valid(model, each) != judge.is_valid(each)] == []
    assert "One letter." in (project.output / "v201" / "messages" / "custom.py").read_text()


def test_a_type_is_implied_and_int32_is_a_range(tmp_path):
    schema = {"properties": {"counts": {"items": INTEGER | {"format": "int32"}}}}
    model = with_action(tmp_path, schema).generate().load("v201").GoRequest
    assert [is_valid(model, {"counts": each}) for each in ([2**31 - 1], [2**31], 1)] == [True, False, False]


@pytest.mark.parametrize(
    ("field", "error"),
    [
        ({"type": ["string", "null"]}, "type: unknown type ['string', 'null']: a value has one type and is never null"),
        ({"enum": [1, 3]}, "enum: an enum of integers can be enforced only if they are consecutive"),
        ({"maxLength": 1}, "maxLength: 'maxLength' needs a \"type\""),
        ({"$ref": "#/definitions/Point", "maxLength": 1}, "maxLength: 'maxLength' cannot stand beside a reference"),
        ({"$ref": "#/definitions/Point", "type": "string"}, "type: this differs from the type of Point"),
        ({"allOf": [{"$ref": "#/definitions/Point", "required": ["x"]}]}, "allOf: unknown keyword"),
        ({"type": "number", "exclusiveMinimum": 1, "maximum": 1}, "exclusiveMinimum: exclusiveMinimum is not under"),
        (INTEGER | {"format": "int32", "minimum": "0"}, "minimum: expected a number"),
    ],
)
def test_what_cannot_be_enforced_says_why(tmp_path, field, error):
    schema = SCHEMA | {"definitions": DEFINITIONS | {"Body": closed(a=field)}}
    assert f"GoRequest.json#/definitions/Body/properties/a/{error}" in with_action(tmp_path, schema).refusal()


def test_a_message_that_is_a_reference_still_needs_an_action(tmp_path):
    project = Project(tmp_path, ONLY_RESET, RESET | {"in/GoRequest.json": SCHEMA})
    assert "in/GoRequest.json: GoRequest belongs to no action" in project.refusal()


def test_an_action_in_draft_4_is_not_silently_left_out(tmp_path):
    draft = closed() | {"$schema": "http://json-schema.org/draft-04/schema#"}
    project = with_action(tmp_path, draft, 'versions = "2.0.1"')
    assert (
        'GoRequest.json#/$schema: draft 4 means OCPP 1.6, which is not among the versions: add "comment"'
        in project.refusal()
    )
    project.write({"in/GoRequest.json": draft | {"comment": "OCPP 2.0.1"}})
    assert "Go" in project.generate().load("v201").VERSION.actions


def test_one_of_an_actions_files_may_name_the_version_for_both(tmp_path):
    project = with_action(tmp_path, closed() | {"comment": "OCPP 2.1"}, 'versions = "2.0.1"').generate()
    assert "Go" not in project.load("v201").VERSION.actions
