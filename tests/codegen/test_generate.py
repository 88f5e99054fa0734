"""`ocppj generate`, on one action so that it is quick."""

import ast
import json
import os
import shutil
from pathlib import Path

import pytest

from ocppj.codegen import generate, rendering, sources
from ocppj.codegen.documents import GeneratorError
from ocppj.codegen.settings import ProjectSettings
from tests.codegen.inputs import EVSE, zipped
from tests.support.command import ocppj
from tests.support.places import ROOT
from tests.support.processes import run_python
from tests.support.schema_files import at, contents, files_201, write


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    result = ocppj("generate", "--schemas", write(folder / "in", files_201()), "--output", folder / "out")
    assert "OCPP 2.0.1: 1 actions\n  left out, for want of schemas: Authorize, " in result.stdout
    return folder / "out"


@pytest.fixture
def output(reference, tmp_path):
    return Path(shutil.copytree(reference, tmp_path / "out"))


@pytest.mark.slow
def test_the_committed_files_are_up_to_date():
    result = ocppj("generate", "--check")
    assert (result.exit_code, result.stdout.splitlines()) == (
        0,
        ["OCPP 1.6: 39 actions", "OCPP 2.0.1: 64 actions", "OCPP 2.1: 91 actions", "Up to date."],
    )


@pytest.mark.slow
def test_the_same_input_gives_the_same_bytes_whatever_its_order_and_the_hash_seed(reference, tmp_path):
    files = files_201()
    for schema in files.values():
        schema["properties"] = dict(reversed(schema["properties"].items()))
    arguments = ("--schemas", write(tmp_path / "in", files), "--output", tmp_path / "out")
    run_python("-m", "ocppj", "generate", *arguments, env=os.environ | {"PYTHONHASHSEED": "7"}, cwd=tmp_path)
    assert contents(tmp_path / "out") == contents(reference)


@pytest.mark.parametrize("form", ["folder", "zip", "zip in a zip", "zip in a folder"])
def test_a_download_is_read_as_it_came(reference, tmp_path, form):
    request, response = (json.dumps(schema, indent=2).replace("\n", "\r\n") for schema in files_201().values())
    entries = {
        "OCPP 2.0.1/part 3/ResetRequest.json": request.encode("utf-8-sig"),
        "OCPP 2.0.1/part 3/ResetResponse.JSON": response.encode("utf-16"),
        "OCPP 2.0.1/part 3/._ResetRequest.json": b"\0\5\26\7",
        "OCPP 2.0.1/.DS_Store": b"\0",
        "OCPP 2.0.1/part 4.pdf": b"%PDF",
        "OCPP 2.0.1/package.json": b'{"$schema": "https://example.com/package.json", "name": "schemas"}',
        "__MACOSX/ResetRequest.json": b"\0\5\26\7",
    }
    if " in a " in form:
        entries = {"all/part 3.zip": zipped(entries)}
    source = tmp_path / "download"
    if form.endswith("zip"):
        source.write_bytes(zipped(entries))
    else:
        for name, content in entries.items():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).write_bytes(content)
    assert ocppj("generate", "--schemas", source, "--output", reference, "--check").exit_code == 0


def test_check_writes_nothing_and_generating_mends_only_its_own_files(reference, output, tmp_path):
    arguments = ("generate", "--schemas", write(tmp_path / "in", files_201()), "--output", output)
    enums, stale, mine = (output / "v201" / name for name in ("enums.py", "stale.py", "mine.py"))
    shutil.copy(enums, stale)
    enums.write_text(enums.read_text() + "edited = True\n")
    mine.write_text("mine = True\n")
    before = contents(output)
    result = ocppj(*arguments, "--check")
    assert (result.exit_code, contents(output)) == (1, before)
    assert result.stdout.splitlines()[-2:] == [f"out of date: {enums}", f"out of date: {stale}"]
    assert "Files changed: 2." in ocppj(*arguments).stdout
    assert contents(output) == contents(reference) | {"v201/mine.py": b"mine = True\n"}

    enums.write_text("written_by_hand = True\n")
    assert "enums.py: ocppj did not generate this file" in ocppj(*arguments).stderr
    assert enums.read_text() == "written_by_hand = True\n"


def test_a_full_disk_leaves_the_old_output_whole(reference, output, tmp_path, monkeypatch):
    files = files_201()
    files["ResetRequest"]["definitions"]["ResetEnum"]["enum"].append("Later")
    files["ResetRequest"]["properties"]["delay"] = {"type": "integer"}
    changes = generate.plan(ProjectSettings(output, schemas=[write(tmp_path / "in", files)])).changes
    room, write_bytes = [None], Path.write_bytes
    monkeypatch.setattr(Path, "write_bytes", lambda path, data: room.pop() or write_bytes(path, data))
    with pytest.raises(IndexError):
        changes.apply()
    assert contents(output) == contents(reference)


TEXT = {"type": "string"}
ENUM = "/definitions/ResetEnum"
MISTAKES = [
    (EVSE, {"minimun": 0}, f"#{EVSE}/minimun: unknown keyword 'minimun' for the type integer; did you mean minimum?"),
    (EVSE, TEXT | {"pattern": "^(?=a)"}, f"#{EVSE}/pattern: this pattern cannot be matched in linear time"),
    (EVSE, TEXT | {"pattern": r"(a)\1"}, "backreferences are not supported"),
    (EVSE, TEXT | {"minLength": 3, "maxLength": 2}, f"#{EVSE}/minLength: minLength is over maxLength"),
    (EVSE, {"const": 1, "minimum": 2}, f"#{EVSE}/const: this constant breaks"),
    (EVSE, {"const": [1]}, f"#{EVSE}/const: expected a string, number or boolean"),
    ("", {"$defs": {"ResetEnum": {}}}, "#/$defs/ResetEnum: 'ResetEnum' is also under definitions"),
    ("", {"oneOf": []}, "#/oneOf: unknown keyword"),
    (EVSE, {"type": ["integer", "null"]}, f"#{EVSE}/type: unknown type"),
    (EVSE, {"minimum": "0"}, f"#{EVSE}/minimum: expected a number, got '0'"),
    (EVSE, {"minimum": 0.5}, f"#{EVSE}/minimum: the bound of an integer must be whole"),
    (EVSE, {"type": "string", "format": "email"}, f"#{EVSE}/format: expected date-time or uri"),
    (EVSE, {"type": "string", "enum": ["A"]}, f"#{EVSE}: this type has no name"),
    (EVSE, {"type": "array"}, f"#{EVSE}/items: expected a schema"),
    ("/properties", {"free": {}}, '#/properties/free: only a property named "data"'),
    ("/properties", {"evse_id": TEXT}, "#/properties: name clash: 'evse_id' and 'evseId' would both become evse_id"),
    ("/properties", {"toJson": TEXT}, "#/properties: name clash: 'toJson' would become 'to_json'"),
    ("/properties", {"class": TEXT}, "#/properties: name clash: 'class'"),
    ("/properties/type", {"$ref": "other.json"}, "#/properties/type/$ref: expected a reference into"),
    ("/properties/type", {"$ref": "#/definitions/Gone"}, "#/properties/type/$ref: the file does not define 'Gone'"),
    (ENUM, {"enum": ["OnIdle", "On-Idle"]}, f"#{ENUM}/enum: name clash: 'OnIdle' and 'On-Idle'"),
    (ENUM, {"maxLength": 5}, f"#{ENUM}/maxLength: a length on an enum"),
    (ENUM, {"format": "uri"}, f"#{ENUM}/format: a format on an enum"),
    ("/definitions", {"Field": TEXT | {"enum": ["A"]}}, "#/definitions/Field: name clash: 'Field'"),
    ("/definitions", {"Open": {"type": "object"}}, "#/definitions/Open: every object but CustomData must have"),
    ("/definitions", {"StatusInfo": TEXT | {"enum": ["A"]}}, "#/definitions/StatusInfo"),
    ("/definitions/CustomData/properties", {"inner": TEXT}, "name clash: CustomData"),
    ("", {"definitions": []}, "#/definitions: expected an object"),
    ("", {"required": ["gone"]}, "#/required: 'gone' is required but is not a property"),
    ("", {"comment": "OCPP 3.0"}, ': neither "$schema", "$id" nor "comment" marks this'),
]


def assert_refused(files, error, reference, output):
    result = ocppj("generate", "--schemas", write(output.with_name("in"), files), "--output", output)
    assert (result.exit_code, contents(output)) == (2, contents(reference))
    assert error in result.stderr
    return result.stderr


@pytest.mark.parametrize(("pointer", "change", "error"), MISTAKES, ids=[error for *_, error in MISTAKES])
def test_a_fault_stops_the_run_with_the_file_and_the_pointer(reference, output, pointer, change, error):
    files = files_201()
    at(files["ResetRequest"], pointer).update(change)
    assert "in/ResetRequest.json" in assert_refused(files, error, reference, output)


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ('{\n  "type": "object",\n}', "Odd.json: broken JSON at line "),
        ('{"type": "object", "type": "string"}', "Odd.json: the key 'type' stands twice"),
        ("[" * 100_000, "Odd.json: broken JSON: a number is too long, or the nesting too deep"),
        ('{"a":' * 50 + "1" + "}" * 50, "Odd.json: objects are nested more than 40 deep"),
        (" " * 2**25 + "{}", "Odd.json: 33554434 bytes is over the limit"),
    ],
    ids=["comma", "key", "depth", "objects", "size"],
)
def test_broken_json(reference, output, text, error):
    assert_refused(files_201() | {"Odd": text}, error, reference, output)


def test_an_action_needs_a_sender_both_its_messages_and_an_end(reference, output):
    files = files_201()
    error = 'WarpRequest.json: WarpRequest belongs to no action: put {"Warp": {"sender": "station"}} in an'
    assert_refused(files | {"WarpRequest": files["ResetRequest"]}, error, reference, output)
    shutil.rmtree(output.with_name("in"))
    assert_refused({"ResetRequest": files["ResetRequest"]}, "the schema of ResetResponse is missing", reference, output)
    files["ResetResponse"]["definitions"]["StatusInfo"]["properties"]["inner"] = {"$ref": "#/definitions/StatusInfo"}
    assert_refused(files, "#/definitions/StatusInfo: this type contains itself", reference, output)


@pytest.mark.parametrize(
    ("content", "error"),
    [
        (None, "no such folder or zip"),
        (b"%PDF", "not a folder or a readable zip"),
        (zipped({"notes.txt": ""}), "holds no OCPP schemas"),
        (zipped({"a.json": '{"a": "\xe9"}'.encode("cp1252")}), "a.json: byte 7 is not UTF-8"),
        (zipped({"a.zip": zipped({"b.zip": zipped({"c.zip": zipped({})})})}), "nested more than 3 deep"),
    ],
    ids=["missing", "pdf", "empty", "cp1252", "deep"],
)
def test_a_source_that_cannot_be_used(tmp_path, content, error):
    if content is not None:
        (tmp_path / "source").write_bytes(content)
    with pytest.raises(GeneratorError, match=error):
        sources.find(tmp_path / "source")


@pytest.mark.parametrize(
    ("file", "pointer", "change", "error"),
    [
        ("actions.json", "/Reset", {"sender": "both of them"}, "actions.json#/Reset/sender: Input should be"),
        ("actions.json", "/Reset", {"summary": 'a """ b'}, "actions.json#/Reset/summary: String should match"),
        ("messages.schema.json", "", {"$schema": "draft 7"}, 'expected "\\$schema"'),
        (
            "messages.schema.json",
            "/definitions/ResetRequest/properties/type",
            {"$ref": "#/definitions/X"},
            "'X' is not",
        ),
    ],
)
def test_a_fault_in_the_committed_data(tmp_path, file, pointer, change, error):
    data = Path(shutil.copytree(ROOT / "schemas", tmp_path / "schemas"))
    document = json.loads((data / "1.6" / file).read_text())
    at(document, pointer).update(change)
    (data / "1.6" / file).write_text(json.dumps(document))
    with pytest.raises(GeneratorError, match=error):
        generate.plan(ProjectSettings(tmp_path / "out"), data=data)


def test_a_schemas_text_stays_text_in_the_generated_code(tmp_path):
    hostile = "a\"\"\"\\\n'''+str(1/0) #{{ 7*7 }}\\N"
    files = files_201()
    files["ResetRequest"]["definitions"]["ResetEnum"]["enum"].append(hostile)
    files["ResetRequest"]["properties"][hostile] = {"type": "string", "default": hostile, "maxLength": 50}
    assert ocppj("generate", "--schemas", write(tmp_path / "in", files), "--output", tmp_path).exit_code == 0
    payload = {"type": hostile, hostile: "x"}
    program = f"import v201; print(v201.ResetRequest.from_json({json.dumps(payload)!r}).to_json())"
    assert json.loads(run_python("-c", program, cwd=tmp_path).stdout) == payload
    for path in tmp_path.rglob("*.py"):
        assert not any(isinstance(node, ast.Div) for node in ast.walk(ast.parse(path.read_text())))


def test_an_installed_ocppj_needs_an_output_folder(monkeypatch):
    monkeypatch.setattr(generate, "CHECKOUT", None)
    assert "say where the bindings go with --output" in ocppj("generate").stderr


def test_code_that_ruff_refuses_is_an_error():
    with pytest.raises(GeneratorError, match="undefined_name"):
        rendering.formatted({"a.py": "undefined_name\n"})
