"""The standard's schemas as other projects keep them."""

import json
import shutil

import pytest

from ocppj import InvalidPayload
from tests.codegen.inputs import ONLY_RESET, RESET
from tests.support.command import ocppj
from tests.support.places import ROOT
from tests.support.projects import Project, closed
from tests.support.samples import PACKAGE
from tests.support.schema_files import at, contents, files_16, files_201, write

RPC = ROOT / "node_modules" / "ocpp-rpc" / "lib" / "schemas"
SAMPLE = "/items/properties/sampledValue/items/properties"
needs_rpc = pytest.mark.skipif(not RPC.is_dir(), reason="ocpp-rpc is not installed")


def in_folder(files):
    return {f"in/{name}.json": schema for name, schema in files.items()}


def unmarked(files):
    return {name: {k: v for k, v in each.items() if k not in ("$schema", "comment")} for name, each in files.items()}


@pytest.mark.slow
def test_only_the_security_messages_of_16(tmp_path):
    paths = [path for path in (PACKAGE / "v16/schemas").iterdir() if b"1.6:2020:3" in path.read_bytes()]
    project = Project(tmp_path, ONLY_RESET, {f"in/{path.name}": path.read_bytes() for path in paths}).generate()
    assert len(project.load("v16").VERSION.actions) == 11
    assert not (project.output / "v16" / "vendors").exists(), "Plug and Charge needs DataTransfer"


@pytest.mark.parametrize(
    ("version", "files"),
    [
        ("1.6", unmarked(files_16("Reset"))),
        ("2.0.1", unmarked(files_201())),
        ("2.0.1", {name: each | {"$schema": "draft-04"} for name, each in unmarked(files_201()).items()}),
    ],
)
def test_files_with_no_mark_take_the_one_version_that_is_named(tmp_path, version, files):
    project = Project(tmp_path, f'{ONLY_RESET}versions = "{version}"', in_folder(files)).generate()
    assert list(project.load(f"v{version.replace('.', '')}").VERSION.actions) == ["Reset"]
    assert project.run("diff", "in", "in").stdout == f"OCPP {version}\nNo differences.\n"


def test_a_2x_file_in_draft_4_with_its_types_in_place_is_not_passed_over_as_16(tmp_path):
    files = files_16("Reset")
    for schema in files.values():
        schema["properties"]["customData"] = {"type": "object"}
    refusal = Project(tmp_path, f'{ONLY_RESET}versions = "2.0.1"', in_folder(files)).refusal()
    assert "this type has no name" in refusal


def test_among_several_versions_such_files_need_the_option(tmp_path):
    project = Project(tmp_path, f'{ONLY_RESET}versions = ["1.6", "2.0.1"]', in_folder(unmarked(files_201())))
    assert "say which with --version, or name only that one in `versions`" in project.refusal()
    project.write({f"{project.package}/v16/old.py": (ROOT / "generated/ocppj/v16/base.py").read_text()})
    assert project.run("generate", "--version=2.0.1").stdout.startswith("OCPP 2.0.1: 1 actions")
    assert (project.output / "v16" / "old.py").exists()
    assert project.run("diff", "in", "in", "--version=2.0.1").exit_code == 0
    assert project.run("diff", "in", "2.0.1", "--breaking").exit_code == 0


def with_keyword(tmp_path, keyword):
    files = files_201()
    files["ResetRequest"]["properties"]["note"] = {"type": "string", keyword: 1}
    return ocppj("diff", write(tmp_path / "old", files_201()), write(tmp_path / "new", files))


@pytest.mark.parametrize(
    "keyword", ["tsEnumNames", "tsType", "goType", "note", "unit", "propertyOrder", "errorMessage", "x-maxLength"]
)
def test_another_tools_annotation_is_ignored(tmp_path, keyword):
    assert "ResetRequest.note: field added" in with_keyword(tmp_path, keyword).stdout


@pytest.mark.parametrize(
    ("keyword", "meant"),
    [
        *((each, "maxLength") for each in ("maxlength", "max_length", "maxLenght", "maxLen", "MaxLength ")),
        *(("enun", "enum"), ("emun", "enum"), ("enums", "enum"), ("ref", "$ref"), ("oneof", "oneOf")),
        *(("min", "minLength"), ("max", "maxLength")),
        *(("require", "required"), ("additionalProperty", "additionalProperties"), ("patern", "pattern")),
    ],
)
def test_a_near_miss_of_a_keyword_stops_the_run(tmp_path, keyword, meant):
    assert f"{keyword!r} for the type string; did you mean {meant}?" in with_keyword(tmp_path, keyword).stderr


@pytest.mark.parametrize("keyword", ["not", "if", "contains", "dependencies", "patternProperties", "minimum"])
def test_so_does_a_keyword_that_cannot_be_enforced(tmp_path, keyword):
    assert f"/note/{keyword}: unknown keyword" in with_keyword(tmp_path, keyword).stderr


def test_the_packages_schemas_are_known_by_their_content(tmp_path):
    folder = shutil.copytree(PACKAGE / "v16" / "schemas", tmp_path / "ours")
    assert ocppj("diff", "1.6", folder).stdout == "OCPP 1.6\nNo differences.\n"
    stop = json.loads((folder / "StopTransaction.json").read_text())
    at(stop, f"/properties/transactionData{SAMPLE}/unit")["enum"].append("Hertz")
    at(stop, "/properties/transactionData/items/properties/sampledValue")["minItems"] = 1
    write(folder, {"StopTransaction": stop})
    assert 'value added: "Hertz"' in ocppj("diff", "1.6", folder).stdout, "in both messages it is meant"


def test_a_clash_says_how_the_two_differ_and_patches_mend_it(tmp_path):
    files = files_16("MeterValues", "StopTransaction")
    sample = at(files["MeterValues"], f"/properties/meterValue{SAMPLE}")
    sample["unit"]["enum"].insert(0, "Hertz")
    sample["value"]["maxLength"], sample["note"] = 9, {"type": "string"}
    project = Project(tmp_path, ONLY_RESET + 'patches = "p.toml"', in_folder(files) | {"p.toml": ""})
    patches = ""
    for patch, difference in [
        ('"UnitOfMeasure"\nadd_values = "Hertz"', "UnitOfMeasure has the value 'Hertz' only there"),
        ('"SampledValue.note"\nadd = { type = "string" }', "SampledValue has the property 'note' only there; "),
        ('"SampledValue.value"\nset = { maxLength = 3 }', "maxLength of SampledValue.value is absent here and 9 there"),
    ]:
        refusal = project.refusal()
        assert refusal.index("in/StopTransaction.json#") < refusal.index("in/MeterValues.json#")
        assert difference in refusal
        project.write({"p.toml": (patches := f"{patches}[[patch]]\ntarget = {patch}\n")})
    model = project.generate().load("v16").SampledValue
    assert model.from_dict({"value": "50", "unit": "Hertz", "note": ""}).unit == "Hertz"
    with pytest.raises(InvalidPayload, match="value: 4 characters"):
        model.from_dict({"value": "50.0"})


def test_a_patch_cannot_set_what_would_be_ignored(tmp_path):
    patch = '[[patch]]\ntarget = "StatusInfo.reasonCode"\nset = { length = 3 }'
    project = Project(tmp_path, ONLY_RESET + 'patches = "p.toml"', RESET | {"p.toml": patch})
    assert "p.toml#/patch/0/set/length: unknown keyword 'length'; did you mean m" in project.refusal()


@pytest.mark.slow
@needs_rpc
def test_ocpp_rpcs_arrays_give_the_stock_bindings(tmp_path):
    assert (RPC / "ocpp2_1.json").stat().st_size > 2**20
    assert ocppj("diff", ROOT / "schemas", RPC).exit_code == 0
    assert ocppj("generate", "--schemas", RPC / "ocpp2_0_1.json", "--output", tmp_path).exit_code == 0
    ours = contents(ROOT / "generated" / "ocppj" / "v201")
    assert [name for name, content in contents(tmp_path / "v201").items() if content != ours[name]] == ["__init__.py"]


def test_an_array_names_its_messages_inside_and_an_error_points_into_it(tmp_path):
    files = unmarked(files_16("Reset", "BootNotification"))
    names = [{"$id": "urn:Reset.req"}, {"id": "a/ResetResponse.json#"}, {"title": "BootNotification"}, {}]
    array = [schema | name for schema, name in zip(files.values(), names, strict=True)]
    project = Project(tmp_path, 'schemas = "all.json"\nversions = "1.6"', {"all.json": array})
    assert 'all.json#/3: expected a schema whose "$id" or "title" names its message' in project.refusal()
    project.write({"all.json": [*array[:3], closed() | {"$id": "urn:BootNotification.conf"}]})
    assert "all.json#/3/properties/interval: the target of erratum 2.3 is missing" in project.refusal()
    project.write({"all.json": [*array[:3], array[3] | {"$id": "urn:BootNotification.conf"}]})
    assert project.generate().load("v16").ResetRequest(type="Soft").type.name == "SOFT"
