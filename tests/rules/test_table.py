"""The table names only what exists, and each rule does what its cases say."""

import re

import pytest

from ocppj import rules
from ocppj.model import shapes
from tests.rules.cases import CASES, built
from tests.rules.table import FILES, PACKAGES, TABLE, sources
from tests.support.places import ROOT

NUMERIC = (shapes.Integer, shapes.Number)
SHAPES_FOR = {
    **dict.fromkeys(("min", "max", "decimals", "first", "increasing"), NUMERIC),
    **dict.fromkeys(("pattern", "unique"), shapes.Text),
    "unique_by": shapes.Record,
}


@pytest.mark.parametrize("case", CASES, ids=lambda case: f"{case.rule}-{case.version}")
def test_a_message_breaks_only_its_rule_and_its_neighbour_breaks_none(case):
    package = PACKAGES[case.version]
    assert rules.violations(built(package, case.message, case.bad)) == [
        rules.Violation(case.path, TABLE[case.rule]["cause"], sources(case.rule)[case.version])
    ]
    assert rules.violations(built(package, case.message, case.good)) == []


@pytest.mark.parametrize(
    ("version", "message", "values"),
    [
        ("1.6", "LogStatusNotificationRequest", {"status": "Uploaded"}),
        ("2.0.1", "DeleteCertificateRequest", {"certificateHashData.serialNumber": "01"}),
        ("2.1", "DeleteCertificateRequest", {"certificateHashData.serialNumber": "01"}),
        ("2.1", "TransactionEventRequest", {"eventType": "Updated", "triggerReason": "Trigger"}),
    ],
)
def test_what_only_another_version_forbids_passes(version, message, values):
    assert rules.violations(built(PACKAGES[version], message, values)) == []


def test_every_rule_has_a_case_in_each_of_its_versions():
    assert {(case.rule, case.version) for case in CASES} == {(name, each) for name in TABLE for each in sources(name)}


def test_no_two_rules_share_a_name_or_a_cause():
    assert len({rule["cause"] for rule in TABLE.values()}) == sum(map(len, FILES))


def test_the_tables_readme_explains_every_column():
    text = (ROOT / "schemas" / "rules" / "README.md").read_text("utf-8")
    explained = {name for cell in re.findall(r"^\| (`.*?`) \|", text, re.M) for name in re.findall(r"\w+", cell)}
    assert {column for rule in TABLE.values() for column in rule} == explained


def shape_at(model, path):
    """That of the items, for a list. None if there is no such field."""
    shape = model and shapes.Record(model)
    for name in path.split("."):
        field = shape and shapes.properties_of(shape.model).get(name)
        shape = field and getattr(field.shape, "item", field.shape)
    return shape


def can_be(shape, values):
    known = {"present", "absent", *map(str, shape.enum)} if isinstance(shape, shapes.Choice) else None
    return shape is not None and (known is None or set(values) <= known)


@pytest.mark.slow
def test_every_field_and_every_enum_value_that_a_rule_names_exists():
    for name, rule in TABLE.items():
        packages = [PACKAGES[version] for version in sources(name)]
        assert all(hasattr(package, outer) for package in packages for outer in rule.get("inside", ())), name
        for field in rule.get("fields", ()):
            owner, path = field.split(".", 1)
            models = [model for package in packages if shape_at(model := getattr(package, owner, None), path)]
            assert models, (name, field)
            for model in models:
                shape = shape_at(model, path)
                assert all(isinstance(shape, SHAPES_FOR.get(column, object)) for column in rule), (name, field)
                assert can_be(shape, rule.get("among", []) + rule.get("not_among", [])), (name, field)
                for other, values in (rule.get("when", {}) | rule.get("unless", {})).items():
                    assert can_be(shape_at(model, other), values), (name, other)
                assert all(shape_at(shape.model, key) for key in rule.get("unique_by", ())), name
