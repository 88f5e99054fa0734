"""`violations` on any bindings and any message. What each rule finds is in test_table.py."""

import json
import shutil
import sys
from importlib import import_module
from itertools import islice

import pytest

from ocppj import InvalidPayload, Tolerance, rules, v16, v21, v201
from ocppj.testing import sample
from ocppj.testing.samples import full_sample
from tests.rules.cases import CASES, built
from tests.rules.table import PACKAGES, TABLE
from tests.support.places import ROOT, SHARED, needs_shared
from tests.support.processes import run_python
from tests.support.projects import Project, closed


def paths(message):
    return [violation.path for violation in rules.violations(message)]


def test_a_violation_has_its_path_its_cause_and_its_source():
    profile = {"charging_profile_purpose": "TxProfile", "charging_profile_kind": "Relative"}
    profile["charging_schedule"] = [{"charging_schedule_period": [{"start_period": 0}]}]
    (violation,) = rules.violations(sample(v201.SetChargingProfileRequest, evse_id=1, charging_profile=profile))
    assert violation == rules.Violation(
        "chargingProfile.transactionId", "a TxProfile needs the id of its transaction", "K01.FR.03"
    )
    assert str(violation) == "chargingProfile.transactionId: a TxProfile needs the id of its transaction (K01.FR.03)"


def test_every_place_is_named_with_outer_objects_first():
    entries = [{"id_tag": tag} for tag in ("a", "é", "A", "a")]
    request = sample(v16.SendLocalListRequest, list_version=0, local_authorization_list=entries)
    assert paths(request) == [
        "localAuthorizationList[2].idTag",
        "localAuthorizationList[3].idTag",
        "listVersion",
        "localAuthorizationList[1].idTag",
    ]


def test_a_rule_holds_only_in_its_versions_and_its_direction():
    assert paths(v16.CancelReservationRequest(reservation_id=2**31)) == []
    assert paths(sample(v201.NotifyChargingLimitRequest, evse_id=0)) == ["evseId"]
    assert paths(sample(v21.NotifyChargingLimitRequest, evse_id=0)) == []
    assert paths(sample(v201.MeterValuesRequest, meter_value=[{"sampled_value": [{"value": 1 / 3}]}])) == []


def test_a_part_and_a_subclass_are_held_to_the_rules_of_their_type():
    class Outlet(v201.EVSE, frozen=True):
        pass

    class Cost(v201.CostUpdatedRequest, frozen=True):
        pass

    assert paths(v201.EVSE(id=0)) == ["id"]
    assert paths(sample(v201.ChangeAvailabilityRequest, evse=Outlet(id=0))) == ["evse.id"]
    assert paths(Cost(total_cost=1 / 3, transaction_id="t")) == ["totalCost"]


def test_custom_data_is_the_vendors_own():
    class Counted(v201.CustomData, frozen=True):
        count: int

    assert paths(v201.HeartbeatRequest(custom_data=Counted(vendor_id="v", count=2**40))) == []


@pytest.mark.parametrize("wrong", [{"idTag": "a"}, None, v16.AuthorizeRequest, v16.ResetType.HARD])
def test_what_is_no_model_is_refused(wrong):
    with pytest.raises(TypeError, match="expected an OCPP request or response, got a "):
        rules.violations(wrong)


@pytest.mark.slow
def test_the_bindings_of_a_release_break_the_same_rules(release, tmp_path, monkeypatch):
    name = f"ruled_{release.commit}"
    shutil.copytree(release.folder / "generated" / "ocppj", tmp_path / name)
    monkeypatch.syspath_prepend(tmp_path)
    for case in {case.rule: case for case in CASES}.values():
        package = import_module(PACKAGES[case.version].__name__.replace("ocppj", name))
        (violation,) = rules.violations(built(package, case.message, case.bad))
        assert (violation.path, violation.cause) == (case.path, TABLE[case.rule]["cause"])


PATCHES = """
[[patch]]
reason = "It is text here."
version = "1.6"
target = "StatusNotificationRequest.connectorId"
set = { type = "string" }
"""


@pytest.mark.slow
def test_patched_bindings_are_checked_as_far_as_they_fit_and_a_vendors_message_is_not(tmp_path):
    files = {
        "patches.toml": PATCHES,
        "vendors/acme/vendor.toml": (ROOT / "examples/own-bindings/ocpp/vendors/acme/vendor.toml").read_text("utf-8"),
    }
    project = Project(tmp_path, 'versions = ["1.6"]\npatches = ["patches.toml"]\nvendors = ["vendors"]', files)
    project.write({"vendors/acme/GetPriceRequest.json": closed(connectorId={"type": "integer"})})
    project.write({"vendors/acme/GetPriceResponse.json": closed()})
    own = project.generate().load("v16")
    assert paths(sample(own.StatusNotificationRequest, connector_id="-1", info="é")) == ["info"]
    assert paths(project.load("v16.vendors.acme").GetPriceRequest(connector_id=-1)) == []


def test_a_message_that_a_tolerance_let_through_is_checked():
    status = {"connectorId": "0", "errorCode": "noerror", "status": "Sleeping", "info": "é" * 99, "more": 1}
    assert sorted(paths(v16.StatusNotificationRequest.from_dict(status, tolerance=Tolerance.ALL))) == ["info", "status"]


ODD_VALUES = [None, "", [], {}, "Odd", -1, 0.5, "9" * 400, True, [[]], "x" * 3000]


def spoilt(node):
    """Copies with one value replaced, at any depth."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        for other in [*ODD_VALUES, *spoilt(value)]:
            copy = node.copy()
            copy[key] = other
            yield copy


@pytest.mark.slow
def test_nothing_that_a_tolerance_lets_through_makes_it_raise():
    tolerated = 0
    for case in {case.rule: case for case in CASES}.values():
        message = built(PACKAGES[case.version], case.message, case.bad)
        for payload in islice(spoilt(message.to_dict()), 0, None, 7):
            try:
                read = message.from_dict(payload, tolerance=Tolerance.ALL | Tolerance.UNREADABLE_OPTIONALS)
            except InvalidPayload:
                continue
            tolerated += bool(read.deviations)
            assert all(violation.path for violation in rules.violations(read))
    assert tolerated > 500


@pytest.mark.slow
@pytest.mark.parametrize("package", PACKAGES.values(), ids=PACKAGES)
def test_every_message_can_be_checked_with_all_of_its_fields(package):
    models = [model for each in package.VERSION.actions.values() for model in (each.request, each.response) if model]
    causes = {violation.cause for model in models for violation in rules.violations(full_sample(model))}
    assert set() < causes <= {rule["cause"] for rule in TABLE.values()}


def calls_for(message):
    """A measure of work that no busy machine changes."""
    rules.violations(message)
    events = []
    before = sys.getprofile()
    sys.setprofile(lambda *_: events.append(None))
    try:
        rules.violations(message)
    finally:
        sys.setprofile(before)
    return len(events)


@pytest.mark.parametrize(
    "make",
    [
        lambda size: sample(v16.SendLocalListRequest, local_authorization_list=[{}] * size),
        lambda size: sample(v16.StopTransactionRequest, transaction_data=[{"sampled_value": [{"value": "1"}]}] * size),
        lambda size: sample(v201.SetVariablesRequest, set_variable_data=[{}] * size),
        lambda size: sample(v21.ChargingProfile, charging_schedule=[{"charging_schedule_period": [{}] * size}]),
    ],
)
def test_the_work_is_linear_in_the_message(make):
    small, middle, large = (calls_for(make(size)) for size in (20, 40, 80))
    assert large - middle == pytest.approx(2 * (middle - small), rel=0.02)


def test_the_standards_own_variables_have_names_that_break_no_rule():
    for version in ("2.0.1", "2.1"):
        for name in json.loads((ROOT / "schemas" / version / "variables.json").read_text("utf-8")):
            plain = name.replace("[", ".").replace("]", "")
            assert paths(PACKAGES[version].Variable.model_construct(name=plain)) == [], name


@needs_shared
def test_no_profile_that_other_implementations_accept_breaks_a_rule():
    refused = 0
    for case in json.loads((SHARED / "data" / "profiles" / "acceptance.json").read_text("utf-8")):
        names = ("connectorId", "csChargingProfiles") if case["version"] == "1.6" else ("evseId", "chargingProfile")
        payload = dict(zip(names, (case["request"]["evse"], case["request"]["profile"]), strict=True))
        if paths(PACKAGES[case["version"]].SetChargingProfileRequest.from_dict(payload)):
            assert case["status"] == "Rejected", case["name"]
            refused += 1
    assert refused > 20


@pytest.mark.slow
def test_the_module_needs_neither_the_generator_nor_its_output_and_opens_no_file_once_imported():
    program = """
import sys
from ocppj import rules
print([name for name in sys.modules if name.startswith(("ocppj.codegen", "ocppj.v"))])
from ocppj import v16
request = v16.UnlockConnectorRequest(connector_id=0)
sys.addaudithook(lambda event, arguments: event == "open" and print(arguments))
print(len(rules.violations(request)))
"""
    assert run_python("-c", program).stdout == "[]\n1\n"
