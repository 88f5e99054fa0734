import json
import shutil

import pytest

from tests.codegen.inputs import EVSE, zipped
from tests.support.command import ocppj
from tests.support.places import PUBLISHED, ROOT, SHARED, needs_shared
from tests.support.projects import closed
from tests.support.schema_files import at, committed, files_201, write

TEXT, INTEGER, NUMBER = {"type": "string"}, {"type": "integer"}, {"type": "number"}


def changes(old, new, *options):
    result = ocppj("diff", old, new, "--json", *options)
    found = json.loads(result.stdout)["changes"]
    assert result.exit_code == bool(found)
    return found


def with_field(folder, field):
    files = files_201()
    files["ResetRequest"]["properties"]["evseId"] = field
    return write(folder, files)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (TEXT | {"maxLength": 5}, TEXT | {"maxLength": 4}, [("maxLength", True)]),
        (TEXT | {"maxLength": 5}, TEXT | {"minLength": 0}, [("maxLength", False)]),
        (TEXT, TEXT | {"pattern": "a", "default": "a"}, [("default", False), ("pattern", True)]),
        (INTEGER | {"minimum": 1}, INTEGER | {"exclusiveMinimum": 0}, []),
        (NUMBER | {"minimum": 0}, NUMBER | {"exclusiveMinimum": 0}, [("exclusiveMinimum", True), ("minimum", False)]),
        (NUMBER | {"exclusiveMaximum": 1}, NUMBER | {"maximum": 1}, [("exclusiveMaximum", False), ("maximum", False)]),
        (NUMBER | {"multipleOf": 0.3}, NUMBER | {"multipleOf": 0.1}, [("multipleOf", False)]),
        (NUMBER | {"multipleOf": 0.1}, NUMBER | {"multipleOf": 0.3}, [("multipleOf", True)]),
        (INTEGER, NUMBER | {"maximum": 3}, [("maximum", True), ("type", False)]),
        (NUMBER, INTEGER, [("type", True)]),
        (TEXT, {"enum": ["abc"]}, [("type", True)]),
        ({"enum": ["abc"]}, TEXT | {"maxLength": 3}, [("type removed", False), ("type", False)]),
        ({"enum": ["abc"]}, TEXT | {"maxLength": 2}, [("type removed", False), ("type", True)]),
        ({"const": "a"}, TEXT | {"maxLength": 3}, [("const", False), ("maxLength", False)]),
        (
            {"type": "array", "items": TEXT},
            {"type": "array", "items": INTEGER, "minItems": 1},
            [("minItems", True), ("type", True)],
        ),
        (closed(a=TEXT), closed(["a"], a=TEXT), [("required", True)]),
        (closed(["a"], a=TEXT), closed(a=TEXT, b=TEXT), [("required", False), ("field added", False)]),
        ({"type": "object"}, closed(), [("additionalProperties", True)]),
        (closed(), TEXT, [("type removed", False), ("type", True)]),
    ],
)
def test_what_invalidates_a_message(tmp_path, old, new, expected):
    found = changes(with_field(tmp_path / "old", old), with_field(tmp_path / "new", new))
    assert [(each["kind"], each["invalidates"]) for each in found] == expected


@pytest.mark.parametrize(
    ("old", "new", "kinds"),
    [
        (closed(["a"], a=TEXT), closed(a=TEXT), ["required"]),
        (INTEGER, NUMBER, ["type"]),
        (TEXT | {"format": "date-time"}, TEXT, ["format"]),
        ({"const": "a"}, TEXT, ["const"]),
        (TEXT | {"format": "uri", "maxLength": 5}, TEXT, []),
    ],
)
def test_a_looser_schema_breaks_python_if_a_fields_type_changes(tmp_path, old, new, kinds):
    found = changes(with_field(tmp_path / "old", old), with_field(tmp_path / "new", new), "--breaking")
    assert [(each["kind"], each["invalidates"], each["renames"]) for each in found] == [(k, False, True) for k in kinds]


def test_prose_order_and_packaging_are_no_difference(tmp_path):
    files = files_201()
    at(files["ResetRequest"], EVSE)["description"] = "Other words."
    files["ResetRequest"]["definitions"]["ResetEnum"]["enum"].reverse()
    (tmp_path / "new.zip").write_bytes(zipped({f"a/{name}.json": json.dumps(each) for name, each in files.items()}))
    result = ocppj("diff", write(tmp_path / "old", files_201()), tmp_path / "new.zip")
    assert (result.exit_code, result.stdout) == (0, "OCPP 2.0.1\nNo differences.\n")


def test_the_three_forms(tmp_path):
    files = files_201()
    for schema in files.values():
        schema["definitions"]["CustomData"]["properties"]["vendorId"]["maxLength"] = 300
    new = json.loads(json.dumps(files).replace("ResetEnum", "KindEnum").replace("OnIdle", "@all|<b>\\u001b"))
    head = {"comment": "OCPP 2.0.1"}
    sides = write(tmp_path / "old", files_201()), write(tmp_path / "new", new | {"BlinkRequest": head | closed()})
    assert ocppj("diff", *sides).stdout.splitlines() == [
        "OCPP 2.0.1",
        "Blink: action added",
        *("CustomData.vendorId: maxLength from 255 to 300", "    in ResetRequest, ResetResponse"),
        *('ResetEnum: type renamed from "ResetEnum" to "KindEnum" [changes Python]', "    in ResetRequest"),
        *('ResetEnum: value added: "@all|<b>\\u001b"', "    in ResetRequest"),
        *('ResetEnum: value removed: "OnIdle" [invalidates messages] [changes Python]', "    in ResetRequest"),
        "Differences: 5. Make a valid message invalid: 1. Remove or change a Python name: 2.",
    ]
    assert [each["kind"] for each in changes(*sides, "--breaking")] == ["type renamed", "value removed"]
    rows = [line for line in ocppj("diff", *sides, "--markdown").stdout.splitlines() if line.startswith("|")]
    assert ({row.count("|") for row in rows}, len(rows), {"@", "<"} & set("".join(rows))) == ({5}, 7, set())
    assert changes(*sides[::-1])[0] | {"versions": 0} == {
        "versions": 0,
        "at": "Blink",
        "kind": "action removed",
        "old": None,
        "new": None,
        "invalidates": True,
        "renames": True,
        "messages": ["BlinkRequest"],
    }


@pytest.mark.slow
def test_an_addition_is_not_breaking_and_our_own_folder_is_a_side(tmp_path):
    new = shutil.copytree(ROOT / "schemas", tmp_path / "schemas") / "1.6" / "messages.schema.json"
    new.write_text(new.read_text().replace('"Soft"', '"Soft", "Softer"'))
    for sides in ((ROOT / "schemas", tmp_path / "schemas"), ("1.6", tmp_path / "schemas"), ("1.6", new.parent)):
        assert ([each["new"] for each in changes(*sides)], changes(*sides, "--breaking")) == (["Softer"], [])


def test_it_exits_with_2_if_it_cannot_run(tmp_path):
    assert ocppj("diff", "2.0", "2.1").exit_code == ocppj("diff", "2.1", "2.1", "--json", "--markdown").exit_code == 2
    result = ocppj("diff", "2.0.1", with_field(tmp_path, {"oneOf": []}))
    assert (result.exit_code, f"ResetRequest.json#{EVSE}/oneOf" in result.stderr) == (2, True)


def our_name(theirs):
    name, dot, rest = theirs.partition(".")
    return name.removesuffix("Type") + dot + rest


@pytest.mark.slow
@needs_shared
def test_201_to_21_agrees_with_an_independent_comparison():
    theirs = json.loads((SHARED / "data" / "diff-2.0.1-to-2.1.json").read_text())
    ours = changes("2.0.1", "2.1")
    assert ours == changes(PUBLISHED / "2.0.1", PUBLISHED / "2.1")
    assert {m for each in ours if each["kind"] == "action added" for m in each["messages"]} == set(theirs["newIn21"])
    assert sorted(
        (each["at"], each["kind"], each["new"], each["messages"]) for each in ours if each["invalidates"]
    ) == sorted(
        (
            our_name(each["at"]),
            each["kind"].replace("newRequired", "required field added"),
            each["in21"],
            each["messages"],
        )
        for each in theirs["exceptions"]
    )


@pytest.mark.slow
@needs_shared
def test_and_so_does_the_reverse():
    theirs = json.loads((SHARED / "data" / "diff-2.0.1-to-2.1.json").read_text())["reverse"]
    ours = [each for each in changes("2.1", "2.0.1") if each["invalidates"] and each["kind"] != "action removed"]
    enums = {each["at"] for each in ours if each["kind"] == "value removed"}
    fields = {name: set(map(our_name, places)) for name, places in theirs["fieldsByKind"].items()}
    for at_ in fields.pop("enumValueRemoved"):
        name, key = at_.removesuffix("[]").split(".")
        assert any(f'/{enum}"' in json.dumps(committed("2.1")[name]["properties"][key]) for enum in enums)
    assert {each["at"] for each in ours} - enums == set().union(*fields.values())
    affected = {message for each in ours for message in each["messages"]}
    assert (affected & set(theirs["alwaysValid"]), len(affected)) == (set(), 128 - len(theirs["alwaysValid"]))


@pytest.mark.parametrize(("sender", "invalidates"), [("csms", True), ("both", False)])
def test_another_sender_is_a_difference(tmp_path, sender, invalidates):
    files = files_201() | {"BlinkRequest": closed(), "BlinkResponse": closed()}
    sides = [write(tmp_path / each, files | {"actions": {"Blink": {"sender": each}}}) for each in ("station", sender)]
    (found,) = changes(*sides, "--breaking")
    assert [found[key] for key in ("at", "kind", "new", "invalidates")] == ["Blink", "sender", sender, invalidates]


def test_a_mistyped_version_gets_the_list_of_versions():
    assert "the stock versions are 1.6, 2.0.1, 2.1" in ocppj("diff", "2.0", "2.1").stderr
