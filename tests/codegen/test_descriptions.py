"""The table of descriptions and the stock schemas must fit each other."""

import json
import re

import pytest

from ocppj.codegen import descriptions
from ocppj.codegen.documents import SCHEMAS, VERSIONS
from ocppj.codegen.names import snake_case
from tests.support.places import ROOT
from tests.support.schema_files import committed


def names(version):
    for name, node in committed(version).items():
        yield name
        yield from (f"{name}.{key}" for key in [*node.get("properties", ()), *node.get("enum", ())])
        yield from (f"*.{key}" for key in node.get("properties", ()))


def settings(version):
    rows = json.loads((SCHEMAS / version / ("keys.json" if version == "1.6" else "variables.json")).read_text())
    return {*rows, *(key.partition(".")[0] for key in rows)}


@pytest.mark.parametrize("version", VERSIONS)
def test_every_type_field_and_enum_has_one(version):
    table, actions = descriptions.table(version, SCHEMAS), json.loads((SCHEMAS / version / "actions.json").read_text())
    by_the_generator = {
        "CustomData",
        "NotifyPeriodicEventStream",
        *(a + b for a in actions for b in ("Request", "Response")),
    }
    missing = [name for name in committed(version) if name not in table and name not in by_the_generator]
    for name, node in committed(version).items():
        missing += [
            f"{name}.{key}" for key in node.get("properties", ()) if not {f"{name}.{key}", f"*.{key}"} & table.keys()
        ]
    assert missing == []


@pytest.mark.parametrize(("folder", "versions"), [("1.6", ["1.6"]), ("2.x", ["2.0.1", "2.1"])])
def test_every_row_has_a_target_and_stands_once(folder, versions):
    seen = []
    for path in (SCHEMAS / "descriptions" / folder).glob("*.json"):
        is_setting = path.stem in ("keys", "variables")
        known = {version: set((settings if is_setting else names)(version)) for version in versions}
        rows = json.loads(path.read_text())
        seen += [(is_setting, key) for key in rows]
        assert [key for key in rows if not any(key in each for each in known.values())] == []
        assert [
            key for key, row in rows.items() if isinstance(row, dict) and not all(key in known[v] for v in row)
        ] == []
    assert len(seen) == len(set(seen))


@pytest.mark.parametrize("version", VERSIONS)
def test_a_field_that_a_description_names_is_in_that_version(version):
    known = set(names(version))
    fields = {snake_case(name[2:]) for name in known if name.startswith("*.")}
    rows = {key: text for key, text in descriptions.table(version, SCHEMAS).items() if key in known}
    named = [(key, name) for key, text in rows.items() for name in re.findall(r"`([a-z0-9]+(?:_[a-z0-9]+)+)`", text)]
    assert [(key, name) for key, name in named if name not in fields] == []


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_every_variable_and_component_has_one(version):
    table = descriptions.table(version, SCHEMAS, "variables")
    general = {key: re.sub(r"^\w+\.|\[.*", lambda part: "*." * part[0].endswith("."), key) for key in settings(version)}
    assert [key for key in settings(version) - {"*"} if key not in table and general[key] not in table] == []


@pytest.mark.parametrize("version", VERSIONS[1:])
def test_two_spellings_of_a_variable_have_one_unit(version):
    rows = json.loads((SCHEMAS / version / "variables.json").read_text())
    twins = {key: f"{key.partition('.')[0]}.{row['same_as']}" for key, row in rows.items() if "same_as" in row}
    assert [key for key, twin in twins.items() if rows[key].get("unit") != rows[twin].get("unit")] == []


def test_every_key_has_one():
    assert descriptions.table("1.6", SCHEMAS, "keys").keys() == settings("1.6")


def test_a_docstring_gives_the_wire_name_only_where_it_differs():
    source = (ROOT / "generated/ocppj/v16/datatypes/core.py").read_text()
    assert "`sampledValue` on the wire." in source
    assert "At most 50 characters." in source
    assert not re.search(r"`(key|value|readonly)`(:| on the wire)", source)
