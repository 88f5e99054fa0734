import copy
import json
import shutil

import pytest

from ocppj.codegen import importer, sources
from ocppj.codegen.documents import GeneratorError
from tests.support.places import PUBLISHED, ROOT, needs_shared
from tests.support.samples import PACKAGE
from tests.support.schema_files import at, committed, files_16, write

ACTIONS = ("BootNotification", "MeterValues", "SendLocalList", "StopTransaction", "UpdateFirmware")
UNIT = "/items/properties/sampledValue/items/properties/unit"
ID_TAG_INFO = "/properties/localAuthorizationList/items/properties/idTagInfo"


def imported(source, version="1.6"):
    files = [file for file in sources.find(source) if file.version == version]
    return json.loads(importer.import_version(files, ROOT / "schemas" / version).to_json())["definitions"]


def no_celsius(files):
    at(files["MeterValues"], f"/properties/meterValue{UNIT}")["enum"].remove("Celsius")
    at(files["StopTransaction"], f"/properties/transactionData{UNIT}")["enum"].remove("Celsius")


def properties_misplaced(files):
    node = at(files["SendLocalList"], ID_TAG_INFO)
    node |= {name: node["properties"].pop(name) for name in ("expiryDate", "parentIdTag")}


def interval_is_a_number(files):
    at(files["BootNotificationResponse"], "/properties/interval")["type"] = "number"


def retries_are_numbers(files):
    for name in ("retries", "retryInterval"):
        files["UpdateFirmware"]["properties"][name]["type"] = "number"


def reason_is_required(files):
    files["StopTransaction"]["required"].append("reason")


def inner_objects_are_open(files):
    del at(files["SendLocalList"], ID_TAG_INFO)["additionalProperties"]
    del at(files["MeterValues"], "/properties/meterValue/items")["additionalProperties"]


FAULTS = {
    "2.1": no_celsius,
    "2.2": properties_misplaced,
    "2.3": interval_is_a_number,
    "2.4": retries_are_numbers,
    "2.5": reason_is_required,
    "3.1": inner_objects_are_open,
}


def test_every_erratum_has_a_fault_here():
    assert {each["section"] for each in json.loads((ROOT / "schemas/1.6/errata.json").read_text())} == set(FAULTS)


@pytest.mark.parametrize("section", FAULTS)
def test_an_erratum_mends_its_fault_and_changes_nothing_when_applied_again(tmp_path, section):
    mended = files_16(*ACTIONS)
    faulty = copy.deepcopy(mended)
    FAULTS[section](faulty)
    assert faulty != mended
    result = imported(write(tmp_path / "faulty", faulty))
    assert result == imported(write(tmp_path / "mended", mended))
    assert result == {name: committed("1.6")[name] for name in result}


@pytest.mark.parametrize(
    ("message", "pointer", "key", "error"),
    [
        ("BootNotificationResponse", "/properties", "interval", "Response.json#/properties/interval: .* erratum 2.3"),
        ("StopTransaction", "/properties", "reason", "StopTransaction.json: the target of erratum 2.5 is missing"),
        ("SendLocalList", f"{ID_TAG_INFO}/properties", "expiryDate", "idTagInfo: the target of erratum 2.2"),
        ("MeterValues", f"/properties/meterValue{UNIT}", "enum", "unit: the target of erratum 2.1"),
    ],
)
def test_a_missing_target_is_an_error(tmp_path, message, pointer, key, error):
    files = files_16(*ACTIONS)
    del at(files[message], pointer)[key]
    with pytest.raises(GeneratorError, match=error):
        imported(write(tmp_path, files))


def test_a_target_with_a_third_value_is_an_error_and_one_without_its_file_is_skipped(tmp_path):
    files = files_16(*ACTIONS)
    files["UpdateFirmware"]["properties"]["retries"]["type"] = "string"
    with pytest.raises(GeneratorError, match="the target of erratum 2.4"):
        imported(write(tmp_path / "third", files))
    assert "UpdateFirmwareRequest" not in imported(write(tmp_path / "fewer", files_16(*ACTIONS[:-1])))


@pytest.mark.parametrize("version", ["1.6", "2.0.1", "2.1"])
def test_the_pinned_package_imports_to_what_is_committed(version):
    assert imported(PACKAGE, version) == committed(version)


@needs_shared
@pytest.mark.parametrize(
    ("version", "folders"),
    [
        ("1.6", ["1.6-2015", "1.6-security"]),
        ("1.6", ["1.6", "1.6-security"]),
        ("1.6", ["1.6", "1.6-2025-04", "1.6-security"]),
        ("2.0.1", ["2.0.1"]),
        ("2.1", ["2.1"]),
    ],
)
def test_every_published_release_imports_to_what_is_committed(tmp_path, version, folders):
    for folder in folders:
        for path in (PUBLISHED / folder).glob("*.json"):
            shutil.copyfile(path, tmp_path / path.name)
    assert json.dumps(imported(tmp_path, version)) == json.dumps(committed(version))
