"""A vendor's schemas beside the standard's: references to its types, patches, and `diff`."""

import json

import pytest

from ocppj import InvalidPayload
from tests.codegen.inputs import ONLY_RESET, RESET, only_data_transfer, zipped
from tests.support.projects import Project, closed

TEXT = {"type": "string", "maxLength": 2}
SETTINGS = 'versions = "2.0.1"\nschemas = "in"\nvendors = "v"\npatches = "p.toml"'


def ref(name):
    return {"$ref": f"#/definitions/{name}"}


def project_with(folder, patches="", files=None):
    vendors = {
        "v/acme/vendor.toml": 'id = "acme"',
        "v/acme/GoRequest.json": closed(
            why=ref("StatusInfoType"),
            kinds={"type": "array", "items": ref("ResetEnumType")},
            customData=ref("CustomDataType"),
            note=TEXT,
        ),
        "v/acme/ResetRequest.json": closed(type=TEXT, own=TEXT),
        "v/other/vendor.toml": 'id = "other"',
        "v/other/GoRequest.json": closed(note=TEXT),
    }
    return Project(folder, SETTINGS, RESET | only_data_transfer() | vendors | {"p.toml": patches} | (files or {}))


PATCHES = """patch = [
  { target = "StatusInfo.reasonCode", set = { maxLength = 30 } },
  { target = "ResetRequest.own", set = { maxLength = 3 } },
  { target = "ResetRequest.type", required = false },
  { target = "ResetRequest.type", vendor = "acme", required = true },
  { target = "GoRequest.status", vendor = "other", add = { "$ref" = "#/definitions/ResetStatusEnum" } },
  { target = "GoRequest", vendor = "other", set = { additionalProperties = true } },
]"""


@pytest.mark.slow
def test_a_vendor_refers_to_the_standards_types_and_is_patched(tmp_path, mypy):
    project = project_with(tmp_path, PATCHES).generate()
    v, acme, other = (project.load(f"v201{each}") for each in ("", ".vendors.acme", ".vendors.other"))
    payload = {"why": {"reasonCode": "x" * 30}, "kinds": ["OnIdle"], "customData": {"vendorId": "a", "b": None}}
    request = acme.GoRequest.from_dict(payload)
    assert (type(request.why), type(request.custom_data), request.to_dict()) == (v.StatusInfo, v.CustomData, payload)
    assert request.kinds[0] is v.ResetEnum.ON_IDLE
    assert (acme.ResetRequest(type="a", own="abc").own, v.ResetRequest().type) == ("abc", None)
    with pytest.raises(InvalidPayload, match="type: required property is missing"):
        acme.ResetRequest.from_json("{}")
    assert other.GoRequest.from_dict({"status": "Accepted", "more": 1}).status is v.ResetStatusEnum.ACCEPTED
    assert mypy(project.package, cwd=tmp_path).startswith("Success")


@pytest.mark.parametrize(
    ("patch", "error"),
    [
        ('target = "GoRequest.note", unset = "maxLength"', 'fits acme and other: say which with vendor = "..."'),
        ('target = "GoRequest.wy", vendor = "acme", required = true', "no property 'wy'; did you mean why?"),
        ('target = "GoRequest.why", vendor = "acne", required = true', "there is no vendor 'acne'; did you mean acme?"),
        ('target = "GoRequest.kinds", add_values = "A"', "would change the standard's ResetEnum"),
    ],
)
def test_a_patch_that_does_not_fit_a_vendor(tmp_path, patch, error):
    assert error in project_with(tmp_path, f"patch = [{{ {patch} }}]").refusal()


def test_a_vendors_own_type_comes_before_the_standards_in_all_its_files(tmp_path):
    own = closed(why=ref("StatusInfoType")) | {"definitions": {"StatusInfoType": closed(mine=TEXT)}}
    acme = project_with(tmp_path, files={"v/acme/LaterRequest.json": own}).generate().load("v201.vendors.acme")
    assert acme.GoRequest(why={"mine": "a"}).why == acme.StatusInfo(mine="a")


def test_a_reference_to_what_neither_has_names_the_version(tmp_path):
    refusal = project_with(tmp_path, files={"v/acme/GoRequest.json": closed(a=ref("StatusInfos"))}).refusal()
    assert "does not define 'StatusInfos', and nor does OCPP 2.0.1; did you mean StatusInfo?" in refusal


OLD = {
    "vendor.toml": 'id = "acme"',
    "AuthorizeRequest.json": closed(["a"], a=TEXT),
    "AuthorizeResponse.json": closed(),
    "Fan.json": closed(speed=TEXT),
}


def diff(folder, change, *options, old="old", new="new"):
    files = {f"{side}/{name}": each for side, own in ((old, OLD), (new, OLD | change)) for name, each in own.items()}
    return Project(folder, files=files).run("diff", old.partition("/")[0], new.partition("/")[0], *options)


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({}, []),
        ({"vendor.toml": 'id = "com.acme"'}, [("new", "vendorId")]),
        ({"vendor.toml": 'id = "ACME"'}, []),
        ({"vendor.toml": 'id = "acme"\nmessages.Authorize.id = "auth"'}, [("Authorize", "messageId")]),
        ({"vendor.toml": 'id = "acme"\nmessages.Authorize.sender = "csms"'}, [("Authorize", "sender")]),
        ({"vendor.toml": 'id = "acme"\nversions = "2.1"'}, [("Authorize", "action removed")]),
        ({"AuthorizeRequest.json": closed(a=TEXT)}, [("AuthorizeRequest.a", "required")]),
        ({"AuthorizeRequest.json": closed(["a"], a=ref("IdTagInfo"))}, [("AuthorizeRequest.a", "type")]),
    ],
)
def test_what_breaks_a_vendor_in_16(tmp_path, change, expected):
    result = diff(tmp_path, change, "--breaking", "--json", "--version=1.6")
    found = [(each["at"], each["kind"]) for each in json.loads(result.stdout)["changes"]]
    assert (found, result.exit_code) == (expected, bool(expected))


def test_a_reply_that_gains_or_loses_its_data_is_a_difference(tmp_path):
    diff(tmp_path, {})
    (tmp_path / "old" / "AuthorizeResponse.json").unlink()
    for sides, invalidates in ((("old", "new"), True), (("new", "old"), False)):
        (change,) = json.loads(Project(tmp_path).run("diff", *sides, "--json", "--version=1.6").stdout)["changes"]
        assert (change["at"], change["kind"], change["invalidates"]) == ("Authorize", "data in the reply", invalidates)


def test_a_vendors_change_is_listed_once_for_the_versions_that_share_it(tmp_path):
    result = diff(tmp_path, {"vendor.toml": 'id = "ACME"'}, old="old/vendors/acme", new="new/vendors/acme")
    assert result.stdout.splitlines() == [
        "OCPP 1.6: the vendor acme",
        *('acme: vendorId from "acme" to "ACME"', "    in AuthorizeRequest, AuthorizeResponse"),
        "Differences: 1. Make a valid message invalid: 0. Remove or change a Python name: 0.",
        "OCPP 2.0.1, 2.1: the vendor acme",
        'acme: vendorId from "acme" to "ACME" [invalidates messages]',
        "    in AuthorizeRequest, AuthorizeResponse, Fan",
        "Differences: 1. Make a valid message invalid: 1. Remove or change a Python name: 0.",
    ]


def test_a_vendor_in_a_zip_and_one_beside_the_standards_schemas(tmp_path):
    texts = {f"acme/{name}": each if isinstance(each, str) else json.dumps(each) for name, each in OLD.items()}
    files = RESET | {f"in/{name}": text for name, text in texts.items()} | {"acme.zip": zipped(texts)}
    project = Project(tmp_path, ONLY_RESET + 'versions = "2.0.1"', files)
    assert project.run("diff", "acme.zip", "in/acme").stdout == "OCPP 2.0.1: the vendor acme\nNo differences.\n"
    changes = json.loads(project.run("diff", "in", "2.0.1", "--breaking", "--json").stdout)["changes"]
    assert [(each["vendor"], each["at"]) for each in changes] == [("acme", "Authorize"), ("acme", "Fan")]
