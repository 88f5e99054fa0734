"""Changes to schemas: the errata, and a user's patches. Applying one twice changes nothing."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from typing import Literal

from pydantic import BaseModel, JsonValue

from ocppj.codegen.documents import Place, Schema
from ocppj.codegen.sources import Published


class Correction(BaseModel, frozen=True, extra="forbid"):
    """One change to one place in a message's schema, with its reason."""

    section: str | None = None
    """Of the OCPP-J 1.6 errata sheet of 2019-12."""
    reason: str
    message: str
    """A message's name, or * for all."""
    pointer: str
    change: Literal[
        "add_value",
        "remove_value",
        "replace",
        "set",
        "add_property",
        "move_into_properties",
        "make_optional",
        "make_required",
        "close_objects",
    ]
    name: str = ""
    """The enum value, keyword or property that changes."""
    after: str = ""
    old: JsonValue = None
    new: JsonValue = None
    """None removes the keyword."""

    def __str__(self) -> str:
        return f"erratum {self.section}" if self.section else f"the correction of {self.name!r}"


def apply(corrections: Iterable[Correction], files: Sequence[Published]) -> None:
    """One for a message that is absent is skipped."""
    for correction in corrections:
        for file in files:
            if correction.message in ("*", file.message) and not change(correction, file.schema):
                place = Place(file.place.file, file.place.pointer + correction.pointer)
                place.fail(f"the target of {correction} is missing")


def is_needed(correction: Correction, file: Published) -> bool:
    """Whether it would change this file."""
    copy = deepcopy(file.schema)
    return correction.message == file.message and change(correction, copy) and copy != file.schema


def change(correction: Correction, schema: Schema) -> bool:
    """False if its target is missing."""
    try:
        _change(correction, _follow(schema, correction.pointer))
    except (LookupError, ValueError, TypeError, AttributeError):
        return False
    return True


def _follow(node: Schema, pointer: str) -> Schema:
    for step in pointer.split("/")[1:]:
        node = node[step.replace("~1", "/").replace("~0", "~")]
    return node


def _change(correction: Correction, node: Schema) -> None:
    name = correction.name
    match correction.change:
        case "add_value" if name not in node["enum"]:
            node["enum"].insert(node["enum"].index(correction.after or node["enum"][-1]) + 1, name)
        case "remove_value" if name in node["enum"]:
            node["enum"].remove(name)
        case "replace" if node.get(name) != correction.new:
            if node.pop(name) != correction.old:
                raise LookupError(name)
            if correction.new is not None:
                node[name] = correction.new
        case "set" if correction.new is None:
            node.pop(name, None)
        case "set":
            node[name] = correction.new
        case "add_property":
            node["properties"].setdefault(name, correction.new)
        case "move_into_properties" if name not in node["properties"]:
            node["properties"][name] = node.pop(name)
        case "make_optional" | "make_required":
            if name not in node["properties"]:
                raise LookupError(name)
            node["required"] = [other for other in node.get("required", []) if other != name]
            node["required"] += [name] * (correction.change == "make_required")
        case "close_objects":
            _close(node)


def _close(value: object) -> None:
    if isinstance(value, dict):
        if value.get("type") == "object":
            value["additionalProperties"] = False
        for inner in value.values():
            _close(inner)
