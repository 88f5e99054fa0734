"""ocppj and jsonschema must agree on users' own schemas: as new actions and as vendors' messages, in every version."""

import json
import os
from collections import Counter
from decimal import Decimal

import jsonschema
import pytest
from hypothesis import HealthCheck, Phase, given, settings

from ocppj import InvalidPayload
from tests.codegen.inputs import only_data_transfer, within_a_float
from tests.codegen.random_schemas import messages, near
from tests.support.projects import Project, closed

COUNT = int(os.environ.get("OCPPJ_TEST_SCHEMAS", "24"))
PAYLOADS = 20
DRAWING = {"derandomize": True, "phases": [Phase.generate], "suppress_health_check": list(HealthCheck)}

pytestmark = pytest.mark.slow


def drawn(strategy, count):
    found = []
    settings(max_examples=count, **DRAWING)(given(strategy)(lambda value: found.append(value)))()
    return found


def in_decimal(validator, step, value, schema):
    if validator.is_type(value, "number") and Decimal(repr(value)) % Decimal(repr(step)):
        yield jsonschema.ValidationError("not a multiple")


def judge(schema, package="v201"):
    """In 1.6, as in draft 4, `1.0` is no integer. That holds for a constant or an enum of integers too."""

    def only_whole(keyword):
        def check(validator, allowed, value, schema):
            if type(value) is float and type(allowed[0] if keyword == "enum" else allowed) is int:
                yield jsonschema.ValidationError("not an integer")
            yield from base.VALIDATORS[keyword](validator, allowed, value, schema)

        return check

    base, keywords, types = jsonschema.Draft202012Validator, {"multipleOf": in_decimal}, None
    if package == "v16":
        keywords |= {keyword: only_whole(keyword) for keyword in ("const", "enum")}
        types = jsonschema.Draft4Validator.TYPE_CHECKER
    formats = jsonschema.FormatChecker(["date-time", "uri"])
    return jsonschema.validators.extend(base, keywords, type_checker=types)(schema, format_checker=formats)


@pytest.fixture(scope="module")
def cases():
    """By name, a schema and its payloads."""
    found = {}
    for number, (plain, schema) in enumerate(drawn(messages(), COUNT)):
        payloads = drawn(near(plain, lambda node, value: judge(node).is_valid(value)), PAYLOADS)
        found[f"M{number}x"] = json.loads(json.dumps(schema).replace("@", f"M{number}x")), within_a_float(payloads)
    return found


@pytest.fixture(scope="module")
def project(cases, tmp_path_factory):
    files = only_data_transfer() | {"v/acme/vendor.toml": 'id = "acme"'}
    files["in/actions.json"] = {name: {"sender": "csms"} for name in cases}
    for name, (schema, _) in cases.items():
        files |= {f"{folder}/{name}Request.json": schema for folder in ("in", "v/acme")}
        files[f"in/{name}Response.json"] = closed()
    return Project(tmp_path_factory.mktemp("users"), 'schemas = "in"\nvendors = "v"', files).generate()


@pytest.mark.parametrize("module", ["", ".vendors.acme"], ids=["action", "vendor"])
@pytest.mark.parametrize("package", ["v16", "v201", "v21"])
def test_every_payload_gets_jsonschemas_verdict_and_is_written_back_whole(project, cases, package, module):
    verdicts, wrong = Counter(), []
    for name, (schema, payloads) in cases.items():
        model, is_valid = getattr(project.load(package + module), f"{name}Request"), judge(schema, package).is_valid
        for payload in payloads:
            try:
                outcome = json.loads(model.from_json(json.dumps(payload)).to_json())
            except InvalidPayload as invalid:
                outcome = invalid
            verdicts[valid := is_valid(payload)] += 1
            if outcome != payload if valid else not isinstance(outcome, InvalidPayload):
                wrong.append((name, payload, outcome))
    assert wrong == [], cases[wrong[0][0]][0]
    assert min(verdicts[True], verdicts[False]) > 2 * COUNT
