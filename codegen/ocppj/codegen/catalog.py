"""One version, checked and named: all that the emitters need, with nothing left that could fail."""

import builtins
import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from ocppj import model
from ocppj.codegen.documents import Node, Place
from ocppj.codegen.importer import DRAFT_4, Definitions
from ocppj.codegen.keywords import target
from ocppj.codegen.names import member_name, package_name, snake_case
from ocppj.model.version import Role

OPEN_TYPE = "CustomData"
NON_NEGATIVE = {"type": "integer", "minimum": 0}
COMMON = "common"
"""The group of a type that several groups of actions use."""

_CLASS_NAME = re.compile(r"[A-Z][A-Za-z0-9]*")
_TAKEN_CLASSES = {
    *model.__all__,
    *dir(builtins),
    *("Annotated", "Field", "JsonValue", "NonNegativeInt", "Protocol", "Sequence", "StrEnum", "StringConstraints"),
    *("CsmsContext", "StationContext", "V16", "V201", "V21", "VERSION", "VersionModel"),
}
_TAKEN_FIELDS = {*keyword.kwlist, *dir(model.Extension), "bool", "datetime", "float", "int", "str"}


class ActionRow(BaseModel, frozen=True, extra="forbid"):
    """A row of actions.json."""

    sender: Literal["csms", "station", "both"]
    group: Annotated[str, Field(pattern=r"^[a-z][a-z_]*$")]
    summary: Annotated[str, Field(pattern=r'^[^\x00-\x1f\x7f"\\]{1,100}$')]
    answered: bool = True


@dataclass(frozen=True)
class Action:
    name: str
    row: ActionRow

    @property
    def request(self) -> str:
        return f"{self.name}Request" if self.row.answered else self.name

    @property
    def response(self) -> str | None:
        return f"{self.name}Response" if self.row.answered else None

    @property
    def messages(self) -> list[str]:
        return [self.request, self.response] if self.response else [self.request]

    @property
    def method(self) -> str:
        return f"on_{snake_case(self.name)}"

    def is_handled_by(self, role: Role) -> bool:
        return self.row.sender != role

    def protocol(self, role: Role) -> str:
        return f"{role.capitalize() if self.row.sender == 'both' else ''}{self.name}Handler"


@dataclass(frozen=True)
class Catalog:
    version: str
    whole_floats: bool
    actions: list[Action]
    types: dict[str, Node]
    """Enums, data types and messages, each after those that it uses."""
    groups: dict[str, str]
    """The group of actions that each type belongs to."""

    @property
    def package(self) -> str:
        return package_name(self.version)

    @property
    def tag(self) -> str:
        return self.package.upper()


def build(version: str, definitions: Definitions, rows: Mapping[str, ActionRow]) -> Catalog:
    for name, node in definitions.nodes.items():
        _check_type(name, node, definitions)
    uses = {name: _uses(node) for name, node in sorted(definitions.nodes.items())}
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        definitions.places[error.args[1][0]].fail("this type contains itself")
    actions = _actions(version, definitions, rows)
    groups = _groups(actions, uses)
    for name in sorted(uses.keys() - groups.keys()):
        definitions.places[name].fail(f"{name} belongs to no action: add its sender to schemas/{version}/actions.json")
    types = {name: definitions.nodes[name] for name in order}
    return Catalog(version, definitions.draft != DRAFT_4, actions, types, groups)


def _uses(node: Node) -> list[str]:
    return sorted({name for inner in node.get("properties", {}).values() if (name := target(inner))})


def _check_type(name: str, node: Node, definitions: Definitions) -> None:
    place = definitions.places[name]
    if not _CLASS_NAME.fullmatch(name) or name in _TAKEN_CLASSES or name.endswith("Handler"):
        place.fail(f"name clash: {name!r} cannot be the name of a class")
    if "enum" in node:
        _check_names(node["enum"], member_name, place / "enum")
        return
    if node.get("type") != "object":
        place.fail("a definition must be an object or an enum")
    if ("additionalProperties" not in node) != (name == OPEN_TYPE):
        place.fail(f'every object but {OPEN_TYPE} must have "additionalProperties": false')
    _check_names(node["properties"], snake_case, place / "properties")
    for key, inner in node["properties"].items():
        _check_property(key, inner, place / "properties" / key, definitions)


def _check_property(key: str, node: Node, place: Place, definitions: Definitions) -> None:
    item = node.get("items", node)
    if (name := target(item)) is not None and name not in definitions.nodes:
        place.fail(f"{name!r} is not defined")
    if "enum" in item or item.get("type") in ("object", "array"):
        place.fail("an enum or object must be a definition of its own, and a list cannot hold lists")
    if not item and (key != "data" or item is not node):
        place.fail('only a property named "data" may be without a type')
    if item.get("format") == "uri" and item is not node:
        place.fail("a list of URIs is not supported")
    if item is not node and item != NON_NEGATIVE and item.keys() & {"minimum", "maximum", "multipleOf"}:
        place.fail("the only limit that numbers in a list can have is a minimum of 0 on integers")


def _check_names(wire_names: Iterable[str], convert: Callable[[str], str], place: Place) -> None:
    seen: dict[str, str] = {}
    for wire_name in wire_names:
        name = convert(wire_name)
        if not name.isidentifier() or name in _TAKEN_FIELDS:
            place.fail(f"name clash: {wire_name!r} would become {name!r}, which Python or the base model reserves")
        if seen.setdefault(name, wire_name) != wire_name:
            place.fail(f"name clash: {seen[name]!r} and {wire_name!r} would both become {name}")


def _actions(version: str, definitions: Definitions, rows: Mapping[str, ActionRow]) -> list[Action]:
    """The actions that have schemas. The 1.6 download, for one, comes without the Security Whitepaper's."""
    actions = []
    for name, row in sorted(rows.items()):
        action = Action(name, row)
        present = [message for message in action.messages if message in definitions.nodes]
        for missing in set(action.messages).difference(present) if present else ():
            definitions.places[present[0]].fail(f"the schema of {missing} is missing")
        if present:
            if not row.answered and row.sender != "station":
                definitions.places[present[0]].fail("only a station can send a message that is not answered")
            actions.append(action)
    _check_names([action.name for action in actions], lambda name: f"on_{snake_case(name)}", Place(f"OCPP {version}"))
    return actions


def _groups(actions: Iterable[Action], uses: Mapping[str, list[str]]) -> dict[str, str]:
    groups: dict[str, str] = {}
    for action in actions:
        waiting = action.messages
        while waiting:
            name = waiting.pop()
            if groups.setdefault(name, action.row.group) != action.row.group:
                groups[name] = COMMON
            waiting += uses[name]
    return groups
