"""One version, checked and named: all that the emitters need, with nothing left that could fail."""

import keyword
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, Field

from ocppj import model
from ocppj.codegen.documents import Place, Schema
from ocppj.codegen.importer import Definitions
from ocppj.codegen.keywords import target
from ocppj.codegen.names import is_taken, member_name, package_name, snake_case
from ocppj.model.version import Role

OPEN_TYPE = "CustomData"
NON_NEGATIVE = {"type": "integer", "minimum": 0}
COMMON = "common"
"""The group of a type that several groups of actions use."""

_CLASS_NAME = re.compile(r"[A-Z][A-Za-z0-9]*")
_TAKEN_FIELDS = {*keyword.kwlist, *dir(model.Extension), "bool", "datetime", "float", "int", "str"}


def _not_a_keyword(name: str) -> str:
    if keyword.iskeyword(name):
        raise ValueError("a group is a module, and cannot be named after a Python keyword")
    return name


class ActionRow(BaseModel, frozen=True, extra="forbid"):
    """A row of actions.json: who sends an action, and where its classes go."""

    sender: Literal["csms", "station", "both"]
    group: Annotated[str, Field(pattern=r"^[a-z][a-z_]*$"), AfterValidator(_not_a_keyword)] = "custom"
    summary: Annotated[str, Field(pattern=r'^[^\x00-\x1f\x7f"\\]{1,100}$')] = ""
    answered: bool = True


@dataclass(frozen=True)
class CatalogAction:
    """An action that has schemas, with the Python names that follow from its own."""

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

    @property
    def summary(self) -> str:
        return self.row.summary or f"The message {self.name}."

    def is_handled_by(self, role: Role) -> bool:
        return self.row.sender != role

    def protocol(self, role: Role) -> str:
        return f"{role.capitalize() if self.row.sender == 'both' else ''}{self.name}Handler"


@dataclass(frozen=True)
class Vendor:
    """The part of a catalog that only a vendor's has. Such a catalog's actions travel inside DataTransfer."""

    module: str
    id: str
    description: str
    message_ids: dict[str, str]
    silent: list[str]
    """The messages whose response has no data."""
    extensions: list[str]
    """Its subclasses of CustomData."""


@dataclass(frozen=True)
class Catalog:
    """The checked actions and types of one version, or of one vendor in that version."""

    version: str
    actions: list[CatalogAction]
    types: dict[str, Schema]
    """Enums, data types and messages, each after those that it uses."""
    groups: dict[str, str]
    """The group of actions that each type belongs to."""
    descriptions: dict[str, str]
    """By `Type`, `Type.property` or `Enum.Value`."""
    vendor: Vendor | None = None
    borrowed: dict[str, Schema] = field(default_factory=dict)
    """The standard's types that a vendor's refer to."""

    @property
    def whole_floats(self) -> bool:
        """Whether `1.0` is an integer. It is not in draft 4 of JSON Schema, which 1.6 uses."""
        return self.version != "1.6"

    @property
    def package(self) -> str:
        return package_name(self.version)

    @property
    def tag(self) -> str:
        return self.package.upper()


def build(definitions: Definitions, rows: Mapping[str, ActionRow], vendor: Vendor | None = None) -> Catalog:
    definitions.check_agreement()
    order = checked_order(definitions)
    uses = {name: _uses(node) for name, node in definitions.nodes.items()}
    actions = _actions(definitions, rows)
    roots = [(name, action.row.group) for action in actions for name in action.messages]
    groups = _groups([*roots, *((name, COMMON) for name in (vendor.extensions if vendor else ()))], uses)
    for name in sorted(definitions.roots - groups.keys()):  # any other type has merely lost its last use
        row = f'{{"{name.removesuffix("Request").removesuffix("Response")}": {{"sender": "station"}}}}'
        advice = "its request is missing" if vendor else f"put {row} in an actions.json beside it"
        Place(definitions.places[name].file).fail(f"{name} belongs to no action: {advice}")
    used = [name for name in order if name in groups]
    types = {name: definitions.nodes[name] for name in used if name in definitions.nodes}
    borrowed = {name: definitions.standard[name] for name in used if name not in types}
    return Catalog(definitions.version, actions, types, groups, definitions.descriptions, vendor, borrowed)


def checked_order(definitions: Definitions) -> list[str]:
    """Each type after those that it uses. Fails on one that cannot become a class."""
    for name, node in definitions.nodes.items():
        _check_type(name, node, definitions)
    uses = {name: _uses(node) for name, node in sorted(definitions.nodes.items())}
    try:
        return list(TopologicalSorter(uses).static_order())
    except CycleError as error:
        definitions.places[error.args[1][0]].fail("this type contains itself")


def field_name(key: str) -> str:
    """A name that Python or the base model has taken gets an underscore after it."""
    name = snake_case(key)
    if name[:1].isdigit():
        return f"value_{name}"
    return f"{name}_" if name in _TAKEN_FIELDS else name


def _uses(node: Schema) -> list[str]:
    return sorted({name for inner in node.get("properties", {}).values() if (name := target(inner))})


def _check_type(name: str, node: Schema, definitions: Definitions) -> None:
    place = definitions.places[name]
    if not _CLASS_NAME.fullmatch(name) or is_taken(name):
        place.fail(f"name clash: {name!r} cannot be the name of a class")
    if "enum" in node:
        _check_names(node["enum"], member_name, place / "enum")
        return
    if node.get("type") != "object":
        place.fail("a definition must be an object or an enum")
    if name not in definitions.own and ("additionalProperties" not in node) != (name == OPEN_TYPE):
        place.fail(f'every object but {OPEN_TYPE} must have "additionalProperties": false')
    _check_names(node["properties"], field_name, place / "properties")
    for key in node["properties"]:
        if field_name(key) != snake_case(key) and definitions.own.isdisjoint({name, f"{name}.{key}"}):
            (place / "properties").fail(f"name clash: {key!r} would become {snake_case(key)!r}, which is reserved")
    for key, inner in node["properties"].items():
        _check_property(key, inner, place / "properties" / key, definitions)


def _check_property(key: str, node: Schema, place: Place, definitions: Definitions) -> None:
    if (name := target(node)) is not None and name not in definitions.nodes and name not in definitions.standard:
        place.fail(f"{name!r} is not defined")
    if key.count(".") == 1 and key.partition(".")[0] in definitions.nodes:  # the generator reads it as Class.field
        place.fail(f"name clash: {key!r} cannot begin with the name of a class and a dot")
    item = node
    while "items" in item:
        item = item["items"]
    if "enum" in item or item.get("type") == "object":
        place.fail("an enum or object must be a definition of its own")
    if not item and (key != "data" or item is not node):
        place.fail('only a property named "data" may be without a type')


def _check_names(wire_names: Iterable[str], convert: Callable[[str], str], place: Place) -> None:
    seen: dict[str, str] = {}
    for wire_name in wire_names:
        name = convert(wire_name)
        if not name.isidentifier():
            place.fail(f"name clash: {wire_name!r} would become {name!r}, which is not a name in Python")
        if seen.setdefault(name, wire_name) != wire_name:
            place.fail(f"name clash: {seen[name]!r} and {wire_name!r} would both become {name}")


def _actions(definitions: Definitions, rows: Mapping[str, ActionRow]) -> list[CatalogAction]:
    """The actions that have schemas. The 1.6 download, for one, comes without the Security Whitepaper's."""
    actions = []
    for name, row in sorted(rows.items()):
        action = CatalogAction(name, row)
        present = [message for message in action.messages if message in definitions.nodes]
        for missing in set(action.messages).difference(present) if present else ():
            definitions.places[present[0]].fail(f"the schema of {missing} is missing")
        if present:
            if not name:
                definitions.places[present[0]].fail("name the file after its action, as in BlinkRequest.json")
            if not row.answered and row.sender != "station":
                definitions.places[present[0]].fail("only a station can send a message that is not answered")
            actions.append(action)
    _check_names(
        [action.name for action in actions], lambda name: f"on_{snake_case(name)}", Place(f"OCPP {definitions.version}")
    )
    return actions


def _groups(roots: Iterable[tuple[str, str]], uses: Mapping[str, list[str]]) -> dict[str, str]:
    groups: dict[str, str] = {}
    for root, group in roots:
        waiting, seen = [root], set()
        while waiting:
            if (name := waiting.pop()) not in seen:
                seen.add(name)
                if groups.setdefault(name, group) != group:
                    groups[name] = COMMON
                waiting += uses.get(name, ())
    return groups
