"""A user's changes to the types of a version. Each is put as the corrections that the errata are made of."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Self

from pydantic import BaseModel, JsonValue, StrictBool, model_validator

from ocppj.codegen.catalog import checked_order
from ocppj.codegen.corrections import Correction, change
from ocppj.codegen.documents import GeneratorError, Place, Schema, Several, VersionSetting, load
from ocppj.codegen.importer import Definitions, Reader
from ocppj.codegen.inputs import Input
from ocppj.codegen.keywords import LIMITS, facts, is_known, target
from ocppj.codegen.names import anonymous_name
from ocppj.model.errors import did_you_mean


class Patch(BaseModel, frozen=True, extra="forbid"):
    """One `[[patch]]` of a user's patch file."""

    target: str
    """`Type`, `Type.property`, or `Type.property[]` for the items of a list."""
    reason: str = ""
    version: Several[VersionSetting] = []
    """By default, each version that has the target."""
    vendor: str | None = None
    """The module of the vendor whose type is meant. It is needed only where the target alone does not tell."""
    set: dict[str, JsonValue] = {}
    unset: Several[str] = []
    add_values: Several[str] = []
    add: dict[str, JsonValue] | None = None
    required: StrictBool | None = None

    @model_validator(mode="after")
    def _changes_something(self) -> Self:
        if not (self.set or self.unset or self.add_values or self.add is not None or self.required is not None):
            raise ValueError("a patch needs one of set, unset, add_values, add and required")
        return self

    def __str__(self) -> str:
        return f"the patch of {self.target!r}" + (f" ({self.reason!r})" if self.reason else "")


class _File(BaseModel, extra="forbid"):
    patch: Several[Patch] = []


def apply(path: Path, standard: Mapping[str, Input], vendors: Mapping[str, Mapping[str, Input]]) -> set[str]:
    """Both are by version, and the vendors then by module. Gives the versions that were patched."""
    patched = set()
    for index, patch in enumerate(load(path, _File).patch):
        place = Place(str(path)) / "patch" / index
        meant = [version for version in standard if version in patch.version or not patch.version]
        owner = _owner(patch, {version: (standard[version], vendors[version]) for version in meant}, place)
        versions = {
            version: found.definitions
            for version in meant
            if (found := standard[version] if owner is None else vendors[version].get(owner))
        }
        missing = {version: _missing(patch, definitions) for version, definitions in versions.items()}
        for version, cause in missing.items():
            if cause and (patch.version or all(missing.values())):
                causes = cause if patch.version else max(missing.values(), key=len)  # the one that can say most
                place.fail(f"{patch} has no target{f' in OCPP {version}' if patch.version else ''}: {causes}")
            if not cause:
                was_sound = not _fault_in(versions[version])  # if not, the schema is to blame, or a patch mends it
                _apply(patch, versions[version], place)
                if was_sound and (fault := _fault_in(versions[version])):
                    place.fail(f"{patch} cannot be applied: {fault}")
                patched.add(version)
    return patched


def _owner(patch: Patch, meant: Mapping[str, tuple[Input, Mapping[str, Input]]], place: Place) -> str | None:
    """The vendor whose type is meant, or None for the standard, which comes first. A stock vendor must be named."""
    vendors = [pair for _, each in meant.values() for pair in each.items()]
    if patch.vendor is not None:
        if meant and patch.vendor not in dict(vendors):
            (place / "vendor").fail(f"there is no vendor {patch.vendor!r}{did_you_mean(patch.vendor, dict(vendors))}")
        return patch.vendor
    candidates = [(None, each) for each, _ in meant.values()] + [pair for pair in vendors if pair[1].origins]
    with_target = {name for name, each in candidates if not _missing(patch, each.definitions)}
    with_type = {name for name, each in candidates if _split(patch, each.definitions)[0] in each.definitions.nodes}
    owners = with_target or with_type  # the latter only for the error
    if len(owners) > 1 and None not in owners:
        place.fail(f'{patch} fits {" and ".join(sorted(map(str, owners)))}: say which with vendor = "..."')
    return None if None in owners else next(iter(owners), None)


def _fault_in(definitions: Definitions) -> str:
    try:
        checked_order(definitions)
    except GeneratorError as error:
        return error.cause
    return ""


def _split(patch: Patch, definitions: Definitions) -> tuple[str, str, bool]:
    """The type, the property and whether its items are meant. The standard's own name for a type will do too."""
    name, _, key = patch.target.removesuffix("[]").partition(".")
    return name if name in definitions.nodes else name.removesuffix("Type"), key, patch.target.endswith("[]")


def _properties(name: str, definitions: Definitions) -> Schema:
    return {key: inner for node in definitions.variants(name) for key, inner in node.get("properties", {}).items()}


def _missing(patch: Patch, definitions: Definitions) -> str:
    name, key, _ = _split(patch, definitions)
    if name not in definitions.nodes:
        return f"there is no type {name!r}{did_you_mean(name, definitions.nodes)}"
    properties = _properties(name, definitions)
    first, _, rest = key.partition(".")
    if key not in properties and rest and (inner := target(properties.get(first.removesuffix("[]"), {}))):
        return f"a target is one type and one property, so write {inner}.{rest}"
    if key and key not in properties and patch.add is None:
        return f"the type {name} is there, but has no property {key!r}{did_you_mean(key, properties)}"
    return ""


def _apply(patch: Patch, definitions: Definitions, place: Place) -> None:
    name, key, is_item = _split(patch, definitions)
    if is_item and (patch.add is not None or patch.required is not None):
        place.fail(f"{patch} cannot add or require the items of a list: leave out the []")
    is_for_a_property = patch.set.keys() - {"additionalProperties"} or patch.unset
    if not key and (is_for_a_property or patch.add is not None or patch.required is not None):
        place.fail(f"{patch} must name a property, as in {name}.name")
    for keyword in set(patch.unset) - LIMITS:
        (place / "unset").fail(f"{keyword!r} is not a limit{did_you_mean(keyword, LIMITS)}")
    for keyword in patch.set:
        if not is_known(keyword):  # a schema may have other tools' annotations, but here one would do nothing
            (place / "set" / keyword).fail(f"unknown keyword {keyword!r}{did_you_mean(keyword, LIMITS)}")
    for correction in _corrections(patch, definitions, place):
        if True not in [change(correction, node) for node in definitions.variants(correction.message)]:
            expected = "an enum" if patch.add_values else "a list or an object"
            place.fail(f"{patch} does not fit its target, which is not {expected}")
    definitions.describe(f"{name}.{key}", patch.set)
    for node in definitions.variants(name):
        if key in node.get("properties", ()):
            reader = Reader({}, place, definitions, {}, is_own=True)
            node["properties"][key] = reader.member(node["properties"][key], place / "set", anonymous_name(name, key))
        checked = facts(node, place)
        node.clear()
        node.update(checked)


def _corrections(patch: Patch, definitions: Definitions, place: Place) -> Iterator[Correction]:
    """Each is applied before the next is made."""
    name, key, is_item = _split(patch, definitions)
    pointer = (Place("") / "properties" / key).pointer + "/items" * is_item if key else ""

    def correction(kind: str, subject: str, at: str = "", new: object = None, message: str = name) -> Correction:
        fields = {"message": message, "pointer": at, "change": kind, "name": subject, "new": new}
        return Correction.model_validate(fields | {"reason": patch.reason})

    properties = _properties(name, definitions)
    if patch.add is not None:
        reader = Reader({}, place, definitions, {}, is_own=True)
        added = reader.member(patch.add, place / "add", anonymous_name(name, key))
        if properties.get(key, added) != added:
            place.fail(f"{patch} adds a property that is there already, and is different")
        definitions.describe(f"{name}.{key}", patch.add)
        definitions.own.add(f"{name}.{key}")
        yield correction("add_property", key, new=added)
    for keyword, value in (dict.fromkeys(patch.unset) | patch.set).items():
        yield correction("set", keyword, pointer, value)
    if patch.required is not None:
        yield correction("make_required" if patch.required else "make_optional", key)
    for value in patch.add_values:
        enum = (target(_properties(name, definitions)[key]) or name) if key else name
        if enum not in definitions.nodes:
            place.fail(f"{patch} would change the standard's {enum}: if that is meant, make it the target")
        yield correction("add_value", value, message=enum)
