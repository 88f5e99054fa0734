"""Published files to one schema per version, which holds the facts alone and each definition once."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ocppj.codegen import corrections
from ocppj.codegen.corrections import Correction
from ocppj.codegen.documents import Node, Place, load
from ocppj.codegen.keywords import REF_PREFIX, facts, target
from ocppj.codegen.sources import Published

DRAFT_4 = "http://json-schema.org/draft-04/schema#"
DRAFT_6 = "http://json-schema.org/draft-06/schema#"


@dataclass
class Definitions:
    """A version's types by their Python names, and where each came from."""

    draft: str
    nodes: dict[str, Node] = field(default_factory=dict)
    places: dict[str, Place] = field(default_factory=dict)

    def add(self, name: str, node: Node, place: Place) -> None:
        if self.nodes.setdefault(name, node) != node:
            place.fail(f"name clash: {name} is defined differently at {self.places[name]}")
        self.places.setdefault(name, place)

    def to_json(self) -> str:
        return json.dumps({"$schema": self.draft, "definitions": dict(sorted(self.nodes.items()))}, indent=2) + "\n"


def import_version(files: Sequence[Published], data: Path) -> Definitions:
    """Merge the files of one version. `data` is the folder with that version's errata and type names."""
    _correct([file for file in files if file.is_from_package], data / "package-departures.json")
    _correct(files, data / "errata.json")
    names_file = data / "type-names.json"
    names = load(names_file, dict[str, dict[str, str]]) if names_file.exists() else {}
    definitions = Definitions(DRAFT_4 if files[0].version == "1.6" else DRAFT_6)
    for file in files:
        _File(file, names.get(file.message, {}), definitions).add_all()
    return definitions


def read_committed(path: Path) -> Definitions:
    document, place = load(path, Node), Place(str(path))
    if document.get("$schema") not in (DRAFT_4, DRAFT_6) or not isinstance(document.get("definitions"), dict):
        place.fail('expected "$schema" (draft 4 or 6) and "definitions"')
    definitions = Definitions(document["$schema"])
    for name, node in document["definitions"].items():
        here = place / "definitions" / name
        definitions.add(name, facts(node, here), here)
    return definitions


def _correct(files: Sequence[Published], path: Path) -> None:
    if files and path.exists():
        corrections.apply(load(path, list[Correction]), files, Place(str(path)))


class _File:
    def __init__(self, file: Published, names: Mapping[str, str], definitions: Definitions) -> None:
        self._file = file
        self._names = names
        self._definitions = definitions
        self._local = file.schema.get("definitions", {})

    def add_all(self) -> None:
        root = self._file.place
        if not isinstance(self._local, dict):
            (root / "definitions").fail("expected an object")
        for name, node in self._local.items():
            self._define(name.removesuffix("Type"), node, root / "definitions" / name)
        self._define(self._file.message, {k: v for k, v in self._file.schema.items() if k != "definitions"}, root)

    def _define(self, name: str, published: object, place: Place) -> None:
        node = facts(published, place)
        for key, inner in node.get("properties", {}).items():
            node["properties"][key] = self._refer(inner, place / "properties" / key)
        self._definitions.add(name, node, place)

    def _refer(self, node: Node, place: Place) -> Node:
        """A property's schema, with each object and enum in it moved out to a definition."""
        if "items" in node:
            return node | {"items": self._refer(node["items"], place / "items")}
        if (name := target(node)) is not None:
            if name not in self._local:
                (place / "$ref").fail(f"the file does not define {name!r}")
            return {"$ref": REF_PREFIX + name.removesuffix("Type")}
        if "enum" not in node and node.get("type") != "object":
            return node
        if place.pointer not in self._names:
            place.fail(f"this type has no name: give it one in schemas/{self._file.version}/type-names.json")
        self._define(self._names[place.pointer], node, place)
        return {"$ref": REF_PREFIX + self._names[place.pointer]}
