"""Schema files to one schema per version, which holds the facts alone and each definition once."""

import json
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote

from ocppj.codegen import corrections
from ocppj.codegen.corrections import Correction
from ocppj.codegen.documents import Place, Schema, load
from ocppj.codegen.keywords import DEFINITIONS, REF_PREFIX, facts, target
from ocppj.codegen.names import anonymous_name, class_name, is_taken
from ocppj.codegen.sources import Published
from ocppj.model.errors import did_you_mean

DRAFT_4 = "http://json-schema.org/draft-04/schema#"
DRAFT_6 = "http://json-schema.org/draft-06/schema#"


@dataclass
class Definitions:
    """A version's types by their Python names, and where each came from."""

    version: str
    nodes: dict[str, Schema] = field(default_factory=dict)
    places: dict[str, Place] = field(default_factory=dict)
    roots: set[str] = field(default_factory=set)
    """The types that are a whole file."""
    reserved: set[str] = field(default_factory=set)
    """Names that the module of these types imports."""
    given: list[tuple[str, str]] = field(default_factory=list)
    """What the files say of `Type` and `Type.property`."""
    descriptions: dict[str, str] = field(default_factory=dict)
    """What the docstrings are to say of them."""
    own: set[str] = field(default_factory=set)
    """The types that are not the standard's. In those, an open object or a reserved name is taken to be meant."""
    rivals: dict[str, list[tuple[Schema, Place]]] = field(default_factory=dict)
    """Other definitions of the same names. The patches are applied to these too, and may make them all agree."""
    standard: Mapping[str, Schema] = field(default_factory=dict)
    """If these are a vendor's types: the version's, which they may refer to."""

    @property
    def draft(self) -> str:
        return DRAFT_4 if self.version == "1.6" else DRAFT_6

    def add(self, name: str, node: Schema, place: Place, *, is_own: bool = False) -> None:
        if is_own and name not in self.nodes:
            self.own.add(name)
        if self.nodes.setdefault(name, node) != node:
            self.rivals.setdefault(name, []).append((node, place))
        self.places.setdefault(name, place)

    def variants(self, name: str) -> list[Schema]:
        """Each definition of a name."""
        return [self.nodes[name], *(node for node, _ in self.rivals.get(name, ()))] if name in self.nodes else []

    def check_agreement(self) -> None:
        """Fail if a name still has two definitions."""
        for name, rivals in self.rivals.items():
            for node, place in rivals:
                if found := list(_disagreements(node, self.nodes[name], name)):
                    how = "; ".join(found[:5]) + f"; and {len(found) - 5} more" * (len(found) > 5)
                    place.fail(
                        f"name clash: {name} is defined differently at {self.places[name]}: {how}. "
                        f"A patch to {name} applies to both, and can make them agree"
                    )

    def describe(self, key: str, schema: Schema) -> None:
        description = schema.get("description")
        parts = [
            description if isinstance(description, str) else "",
            "Deprecated." * (schema.get("deprecated") is True),
        ]
        if text := " ".join(filter(None, parts)).strip():
            self.given.append((key, text))
        values, texts = schema.get("enum"), schema.get("enumDescriptions")
        if isinstance(values, list) and isinstance(texts, list):
            for value, text in zip(values, texts, strict=False):
                self.describe(f"{key}.{value}", {"description": text})

    def to_json(self) -> str:
        return json.dumps({"$schema": self.draft, "definitions": dict(sorted(self.nodes.items()))}, indent=2) + "\n"


def _disagreements(here: Schema, there: Schema, at: str) -> Iterator[str]:
    """In the words of a patch's target. The order of an enum's values is no difference."""
    for keyword in sorted(here.keys() | there.keys()):
        one, other = here.get(keyword), there.get(keyword)
        if one == other:
            continue
        if keyword == "items" and one and other:
            yield from _disagreements(one, other, f"{at}[]")
        elif keyword in ("enum", "properties", "required"):
            one, other = one or {}, other or {}
            verb = {"enum": "has the value", "properties": "has the property", "required": "requires"}[keyword]
            for each in sorted({*one} ^ {*other}):
                yield f"{at} {verb} {each!r} only {'here' if each in one else 'there'}"
            for key in sorted({*one} & {*other}) if keyword == "properties" else ():
                yield from _disagreements(one[key], other[key], f"{at}.{key}")
        else:
            shown = ["absent" if each is None else f"{json.dumps(each):.60}" for each in (one, other)]
            yield f"{keyword} of {at} is {shown[0]} here and {shown[1]} there"


def import_version(files: Sequence[Published], data: Path, *, is_strict: bool = True) -> Definitions:
    """Merge the standard's files of one version. `data` is the folder with that version's errata and type names.

    Unless it `is_strict`, a type that has no name is given one.
    """
    departures = _corrections(data / "package-departures.json")
    is_copy = _is_the_packages(files, departures)
    corrections.apply(departures, [file for file in files if is_copy or file.is_in_package_folder])
    corrections.apply(_corrections(data / "errata.json"), files)
    names_file = data / "type-names.json"
    names = load(names_file, dict[str, dict[str, str]]) if names_file.exists() else {}
    definitions = Definitions(data.name)
    for file in files:
        reader = Reader(file.schema, file.place, definitions, names.get(file.message, {}), is_own=not is_strict)
        reader.add_definitions()
        reader.add_root(file.message)
    return definitions


def read_committed(path: Path) -> Definitions:
    document, place = load(path, Schema), Place(str(path))
    if document.get("$schema") not in (DRAFT_4, DRAFT_6) or not isinstance(document.get("definitions"), dict):
        place.fail('expected "$schema" (draft 4 or 6) and "definitions"')
    definitions = Definitions(path.parent.name)
    for name, node in document["definitions"].items():
        here = place / "definitions" / name
        definitions.add(name, facts(node, here), here)
    return definitions


def _corrections(path: Path) -> list[Correction]:
    return load(path, list[Correction]) if path.exists() else []


def _is_the_packages(files: Sequence[Published], departures: Sequence[Correction]) -> bool:
    """Whether these are the edited copies that the package `ocpp` keeps.

    Those have every departure, and in one message alone a value that the standard lacks. Anything less may be an edit
    that the user means.
    """
    strays = [json.dumps(each.name) for each in departures if each.change == "remove_value"]
    if not (strays and all(any(corrections.is_needed(each, file) for file in files) for each in departures)):
        return False
    return all(len({file.message for file in files if stray in json.dumps(file.schema)}) == 1 for stray in strays)


def _unescaped(step: str) -> str:
    """A reference is a JSON pointer inside a URI."""
    return unquote(step).replace("~1", "/").replace("~0", "~")


class Reader:
    """The reader of one schema file, which adds its types to a version's. A user's may refer to those there."""

    def __init__(
        self, schema: Schema, place: Place, definitions: Definitions, names: Mapping[str, str], *, is_own: bool
    ) -> None:
        self._schema = schema
        self._place = place
        self._definitions = definitions
        self._names = names
        self._is_own = is_own
        self._local: dict[str, tuple[object, Place]] = {}
        self._references: dict[str, Schema | None] = {}
        for keyword in DEFINITIONS:
            found = schema.get(keyword, {})
            if not isinstance(found, dict):
                (place / keyword).fail("expected an object")
            for name in found.keys() & self._local.keys():
                (place / keyword / name).fail(f"{name!r} is also under {DEFINITIONS[0]}")
            self._local |= {name: (node, place / keyword / name) for name, node in found.items()}

    def add_definitions(self) -> None:
        for name, (_, place) in self._local.items():
            self._resolve(name, place)

    def add_root(self, name: str) -> None:
        root = {keyword: value for keyword, value in self._schema.items() if keyword not in DEFINITIONS}
        place = self._place
        try:
            if found := self._referred_to(root, place):
                self._definitions.describe(name, root)
                root, place = found
            if facts(root, place).get("type") != "object":
                place.fail('a message must have "type": "object"')
            self._define(name, root, place)
            self._definitions.roots.add(name)
        except RecursionError:
            self._place.fail("the schema is nested too deeply")

    def member(self, published: object, place: Place, name: str) -> Schema:
        """A property's facts, with each object and enum in it moved out to a definition. `name` is for one of those."""
        node = facts(published, place)
        assert isinstance(published, dict)
        if "items" in node:
            return node | {"items": self.member(published["items"], place / "items", name)}
        if (referred := target(node)) is not None:
            resolved = self._resolve(_unescaped(referred), place / "$ref")
            known = {**self._definitions.standard, **self._definitions.nodes}
            kind = (known[str(target(resolved))] if "$ref" in resolved else resolved).get("type")
            if published.get("type", kind) not in (kind, [kind]):
                (place / "type").fail(f"this differs from the type of {referred}, which is {kind}")
            return resolved
        if "enum" not in node and node.get("type") != "object":
            return node
        pointer = place.pointer.removeprefix(self._place.pointer)
        if pointer not in self._names and not self._is_own:
            place.fail('this type has no name: move it to "definitions", and refer to it with "$ref"')
        return self._define(self._names.get(pointer, self._free(name)), published, place)

    def _free(self, name: str) -> str:
        """A user's own type steps aside for a name that is taken."""
        return f"{name}Type" if self._is_own and (is_taken(name) or name in self._definitions.reserved) else name

    def _referred_to(self, published: Schema, place: Place) -> tuple[Schema, Place] | None:
        """The definition in this file that a schema merely refers to."""
        node = facts(published, place)
        found, there = self._local.get(_unescaped(target(node) or ""), (None, place))
        return (found, there) if "$ref" in node and isinstance(found, dict) else None

    def _define(self, name: str, published: Schema, place: Place) -> Schema:
        node = facts(published, place)
        self._definitions.describe(name, published)
        for key in node.get("properties", {}):
            inner, suggestion = published["properties"][key], anonymous_name(name, key)
            node["properties"][key] = self.member(inner, place / "properties" / key, suggestion)
            self._definitions.describe(f"{name}.{key}", inner)
            if (found := self._referred_to(inner, place)) and "$ref" not in node["properties"][key]:
                self._definitions.describe(f"{name}.{key}", found[0])  # it has no class to carry its description
        self._definitions.add(name, node, place, is_own=self._is_own)
        return {"$ref": REF_PREFIX + name}

    def _resolve(self, referred: str, origin: Place) -> Schema:
        """A reference to an object or an enum. Any other definition is put in its place."""
        plain = class_name(referred.removesuffix("Type") or referred)
        name = self._free(plain)
        if referred not in self._local:
            known = [*self._definitions.nodes, *self._definitions.standard] if self._is_own else []
            for candidate in (referred, name, plain):
                if candidate in known:
                    return {"$ref": REF_PREFIX + candidate}
            nor = f", and nor does OCPP {self._definitions.version}" * self._is_own
            origin.fail(f"the file does not define {referred!r}{nor}{did_you_mean(referred, [*self._local, *known])}")
        published, place = self._local[referred]
        if referred not in self._references:
            self._references[referred] = None
            node = facts(published, place)
            assert isinstance(published, dict)
            is_class = "enum" in node or node.get("type") == "object"
            found = self._define(name, published, place) if is_class else self.member(published, place, f"{name}Item")
            self._references[referred] = found
        reference = self._references[referred]
        if reference is None:
            place.fail("this type contains itself")
        return deepcopy(reference)
