"""The modules for what the schemas leave as strings: 1.6's keys, 2.x's variables, and the standard's open lists."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from ocppj.codegen import descriptions, docstrings
from ocppj.codegen.catalog import Catalog
from ocppj.codegen.documents import load
from ocppj.codegen.names import member_name
from ocppj.codegen.rendering import render

ANY_COMPONENT = "*"
_NEEDS = {
    "keys": ("ChangeConfigurationRequest", "GetConfigurationResponse"),
    "variables": (
        "AttributeEnum",
        "GetVariableData",
        "GetVariablesResponse",
        "NotifyReportRequest",
        "SetVariableData",
        "VariableCharacteristics",
    ),
}
_PLAIN = {"boolean": "BOOLEAN", "integer": "INTEGER", "decimal": "DECIMAL", "date-time": "DATE_TIME", "text": "TEXT"}
_UNITS = {"seconds": "s", "%": "Percent"}
"""Those of 1.6's keys, as 2.x spells them."""
_ACCESS = {"read": "ReadOnly", "write": "WriteOnly", "both": "ReadWrite"}
_SPELLINGS = {"PnC": "Pnc", "SoH": "Soh", "ChaoJi": "Chaoji", "3to1": "_3_to_1_", "Last4": "Last_4_"}
"""Beyond those of `names`, which decide the names in users' own bindings and so cannot grow."""


class _SettingRow(BaseModel, extra="forbid"):
    """Of keys.json or variables.json."""

    type: Literal["boolean", "integer", "decimal", "date-time", "text", "option", "list"]
    access: Literal["read", "write", "both"] = "both"
    """Also `both` where the standard leaves it to the station, or does not say."""
    unit: str = ""
    enum: str = ""
    values: list[str] = []
    instance: str = ""
    """What the instance stands for, if the user must give one."""
    component_instance: str = ""
    per_evse: bool = False
    same_as: str = ""


class _List(BaseModel, extra="forbid"):
    description: str
    values: list[str]


@dataclass(frozen=True)
class _Constant:
    name: str
    annotation: str
    value: str
    doc: str


def modules(catalog: Catalog, data: Path, imports: dict[str, list[str]]) -> dict[str, str]:
    """Source by path. Keys and variables are left out of bindings that lack their messages."""
    lists = load(data / catalog.version / "vocabulary.json", dict[str, _List])
    members = {name: {_member(name, value): value for value in each.values} for name, each in lists.items()}
    files = {"vocabulary.py": render("vocabulary.py", catalog=catalog, lists=lists, members=members)}
    kind = "keys" if catalog.version == "1.6" else "variables"
    if all(name in catalog.types for name in _NEEDS[kind]):
        rows = load(data / catalog.version / f"{kind}.json", dict[str, _SettingRow])
        texts = descriptions.table(catalog.version, data, kind)
        wanted = {*_NEEDS[kind], *(row.enum for row in rows.values())}
        needed = {module: [name for name in names if name in wanted] for module, names in imports.items()}
        constants = list(_keys(rows, texts, catalog)) if kind == "keys" else _variables(rows, texts, catalog)
        files[f"{kind}.py"] = render(f"{kind}.py", catalog=catalog, imports=needed, constants=constants, texts=texts)
    return files


def _name(text: str) -> str:
    for spelling, words in _SPELLINGS.items():
        text = text.replace(spelling, words)
    return member_name(text)


def _member(name: str, value: str) -> str:
    """A unit's capitals do not mark words, and MHZ would be a billion times too much."""
    return _name(value) if name != "UnitOfMeasure" else "MILLI_HZ" if value == "mHz" else value.upper()


def _keys(rows: dict[str, _SettingRow], texts: dict[str, str], catalog: Catalog) -> Iterator[_Constant]:
    for name, row in rows.items():
        yield _constant(_name(name), "Key", [repr(name)], [], row, texts.get(name, ""), catalog)


def _variables(rows: dict[str, _SettingRow], texts: dict[str, str], catalog: Catalog) -> dict[str, list[_Constant]]:
    twins = {key: f"{key.partition('.')[0]}.{row.same_as}" for key, row in rows.items() if row.same_as}
    twins |= {second: first for first, second in twins.items()}
    components = defaultdict(list)
    for key, row in rows.items():
        component, name, instance = _split(key)
        options = [f"instance={instance!r}"] * bool(instance)
        options += [f"also={_split(twins[key])[1:]!r}"] if key in twins else []
        text = texts.get(key) or texts.get(f"{ANY_COMPONENT}.{name}", "")
        constant = "_".join(map(_name, filter(None, (name, instance))))
        arguments = [repr(component.strip(ANY_COMPONENT)), repr(name)]
        components[component].append(_constant(constant, "Variable", arguments, options, row, text, catalog))
    return components


def _split(key: str) -> tuple[str, str, str | None]:
    component, _, rest = key.partition(".")
    name, _, instance = rest.removesuffix("]").partition("[")
    return component, name, instance or None


def _constant(
    name: str, suffix: str, arguments: list[str], options: list[str], row: _SettingRow, text: str, catalog: Catalog
) -> _Constant:
    cls, literals = _ACCESS[row.access] + suffix, ", ".join(map(repr, row.values))
    known, annotation = f"*{row.enum}" if row.enum in catalog.types else literals, "Final"
    if row.type in _PLAIN:
        kind = f"kinds.{_PLAIN[row.type]}"  # a component can have a variable of the same name
    else:
        kind = f"{'one_of' if row.type == 'option' else 'list_of'}({known})"
        if not known or known == literals:  # what a type checker would not infer
            written = "Members" if row.type == "list" else f"Literal[{literals}]" if literals else "str"
            annotation = f"Final[{cls}[{'str' if row.type == 'option' else 'tuple[str, ...]'}, {written}]]"
    facts = [f"Unit: {row.unit}."] * bool(row.unit) + [f"Its instance is `{row.instance}`."] * bool(row.instance)
    facts += [f"Its component's instance is `{row.component_instance}`."] * bool(row.component_instance)
    facts += ["It can be per EVSE."] * row.per_evse
    unit = _UNITS.get(row.unit, row.unit.partition(" or ")[0])
    options = options + [f"unit={unit!r}"] * bool(unit)
    value = f"{cls}({', '.join([*arguments, kind, *options])})"
    return _Constant(name, annotation, value, docstrings.together(text, " ".join(facts)))
