"""The keywords that the standard does not use, with jsonschema as their judge, and Node for patterns."""

import json
import shutil
import subprocess

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from ocppj import InvalidPayload, Tolerance
from ocppj.model.errors import Rule
from ocppj.model.shapes import matcher
from tests.codegen.inputs import BLINK, FIELDS, NUMBER, ONLY_RESET, PATTERNS, RESET, SCHEMA, within_a_float
from tests.support.projects import Project, closed
from tests.support.samples import JSON

VALUES = [None, True, False, 0, 1, 1.0, 0.5, 2, 3, "", "a", "ab", "abcd", "a'\"", "\U0001f50c", "AB-1", "aaab"]
VALUES += ["https://a", "http://a", "https: a", [], [1, 2], [1, 1.0], [3], ["AB-1"] * 2, ["x:y"], [[True]], [[]], {}]
VALUES += [[{"x": 1}, {"x": 1.0}], [{"x": 1}, {"y": True}], [{"x": 1, "y": True}, {"y": True, "x": 1}], [{}, {}]]
JUDGE = jsonschema.Draft202012Validator(SCHEMA, format_checker=jsonschema.FormatChecker(["uri"]))


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    return Project(
        tmp_path_factory.mktemp("keywords"), ONLY_RESET, RESET | BLINK | {"in/Blink.json": SCHEMA}
    ).generate()


@pytest.fixture(scope="module")
def model(project):
    return project.load("v201").BlinkRequest


def assert_agree(model, payload):
    keywords = {error.validator for error in JUDGE.iter_errors(payload)}
    try:
        assert (json.loads(model.from_json(json.dumps(payload)).to_json()), keywords) == (payload, set())
    except InvalidPayload as invalid:
        assert keywords, payload
        assert invalid.rule is Rule.VALUE or keywords & {"type", "const", "minItems", "additionalProperties"}
        assert not any("should" in fault.cause for fault in invalid.faults), "the slow path must find it too"


@pytest.mark.parametrize("field", FIELDS)
def test_each_keyword_gets_jsonschemas_verdict(model, field):
    for value in VALUES:
        assert_agree(model, {field: value})


@given(field=st.sampled_from(list(FIELDS)), value=JSON)
def test_any_value(model, field, value):
    assert_agree(model, {field: within_a_float(value)})


def test_they_hold_in_python_and_under_tolerances(model):
    for wrong in ({"sku": "x"}, {"one": True}, {"share": 0}, {"numbers": [1, 1]}, {"word": "b"}):
        with pytest.raises(ValidationError):
            model(**wrong)
    assert model.from_json('{"short":"","yes":"true"}', tolerance=Tolerance.ALL) == model(yes=True)
    with pytest.raises(InvalidPayload, match=r"^numbers\[1\]: repeats an earlier item$"):
        model.from_json('{"numbers":[1,"1"]}', tolerance=Tolerance.ALL)


@pytest.mark.slow
def test_they_pass_mypy(project, mypy):
    assert mypy(project.package, cwd=project.folder).startswith("Success")


def test_a_pattern_that_would_backtrack_for_ever_does_not(model):
    with pytest.raises(InvalidPayload, match="slow: does not match"):
        model.from_json(json.dumps({"slow": "a" * 100_000 + "b"}))


def test_draft_4_states_an_exclusive_bound_as_a_flag(tmp_path):
    schema = closed(share=NUMBER | {"minimum": 0, "exclusiveMinimum": True, "maximum": 1, "exclusiveMaximum": False})
    v = Project(tmp_path, ONLY_RESET, RESET | BLINK | {"in/Blink.json": schema}).generate().load("v201")
    assert v.BlinkRequest(share=1).share == 1
    with pytest.raises(ValidationError):
        v.BlinkRequest(share=0)


TEXTS = ["", "1", "1\n", "\u0661", "a", "aa", "é!", "a!", "éb", " ", "\u0085", "\ufeff", "\r", "&", "[", "a{,2}", "<a/"]
TEXTS += ["\x08", "\n", "~", "]", "-", "a.", "\0"]


@pytest.mark.skipif(shutil.which("node") is None, reason="Node is not installed")
def test_patterns_mean_what_they_do_in_ecmascript():
    program = (
        f"console.log(JSON.stringify({json.dumps(PATTERNS)}.map(p => {json.dumps(TEXTS)}.map(t => RegExp(p).test(t)))))"
    )
    theirs = json.loads(subprocess.run(["node", "-e", program], capture_output=True, check=True, timeout=60).stdout)
    ours = [[matcher(pattern).isinstance_python(text) for text in TEXTS] for pattern in PATTERNS]
    assert dict(zip(PATTERNS, ours, strict=True)) == dict(zip(PATTERNS, theirs, strict=True))
