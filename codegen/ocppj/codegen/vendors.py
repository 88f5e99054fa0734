"""A vendor's folder: its vendor.toml, and a schema for each message and each kind of customData."""

from collections.abc import Iterator
from dataclasses import dataclass
from keyword import iskeyword
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from ocppj.codegen import catalog, importer
from ocppj.codegen.catalog import OPEN_TYPE, ActionRow, Catalog, Vendor
from ocppj.codegen.documents import VERSIONS, Place, Schema, Several, VersionSetting, load
from ocppj.codegen.importer import Definitions, Reader
from ocppj.codegen.keywords import admits, target
from ocppj.codegen.names import class_name, snake_case
from ocppj.codegen.sources import is_litter, stem_of
from ocppj.model.errors import did_you_mean

MANIFEST = "vendor.toml"
_NO_DATA: Schema = {"type": "object", "additionalProperties": False}


class _Message(BaseModel, extra="forbid"):
    id: Annotated[str, Field(max_length=50)] | None = None
    sender: Literal["csms", "station", "both"] = "both"


class _Manifest(BaseModel, extra="forbid"):
    id: Annotated[str, Field(min_length=1, max_length=255)]
    versions: Several[VersionSetting] = []
    messages: dict[str, _Message] = {}


@dataclass(frozen=True)
class Folder:
    """A vendor's folder as it was read: its manifest, and its schemas by the names of their classes."""

    module: str
    place: Place
    manifest: _Manifest
    schemas: dict[str, tuple[Schema, Place]]


def find(sources: list[Path]) -> list[Folder]:
    """Each source is a vendor's folder, or a folder of those."""
    found: dict[str, Folder] = {}
    for folder in (each for source in sources for each in _folders(source)):
        module, place = snake_case(folder.absolute().name), Place(str(folder / MANIFEST))
        if not module.isidentifier() or iskeyword(module) or module in found:
            Place(str(folder)).fail(
                f"name clash: the folder's name gives the module {module!r}, which is invalid or taken"
            )
        files = [
            path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".json" and not is_litter(path.name)
        ]
        stems = {path: class_name(stem_of(path)) for path in files}
        names = {path: stem + "Request" * (f"{stem}Response" in stems.values()) for path, stem in stems.items()}
        schemas = {name: (load(path, Schema), Place(str(path))) for path, name in names.items()}
        if not schemas or len(schemas) < len(files):
            Place(str(folder)).fail("holds two schemas for one class" if schemas else "holds no schemas")
        found[module] = Folder(module, place, load(folder / MANIFEST, _Manifest), schemas)
    return list(found.values())


def _folders(source: Path) -> Iterator[Path]:
    if not source.is_dir():
        Place(str(source)).fail("no such folder")
    inner = [path for path in sorted(source.iterdir()) if path.is_dir() and not is_litter(path.name)]
    is_vendor = (source / MANIFEST).exists() or any(source.glob("*.json")) or not inner
    for folder in [source] if is_vendor else inner:
        if not (folder / MANIFEST).is_file():
            Place(str(folder)).fail(f'a vendor\'s folder needs a {MANIFEST}, with a line such as id = "com.example"')
        yield folder


def catalog_of(folder: Folder, standard: Catalog) -> Catalog | None:
    """None if the vendor has nothing for this version."""
    manifest, definitions = folder.manifest, importer.empty(standard.version)
    if standard.version not in (manifest.versions or VERSIONS):
        return None
    definitions.reserved.add(OPEN_TYPE)
    names = [name.removesuffix("Request") for name in folder.schemas if name.endswith("Request")]
    for name in manifest.messages.keys() - names:
        (folder.place / "messages" / name).fail(f"there is no {name}Request.json{did_you_mean(name, names)}")
    if names and not any(action.name == "DataTransfer" for action in standard.actions):
        folder.place.fail(f"its messages need DataTransfer, which the schemas of OCPP {standard.version} lack")
    silent = [name for name in names if f"{name}Response" not in folder.schemas]
    extensions = []
    for name, (schema, place) in (
        folder.schemas | {f"{each}Response": (_NO_DATA, folder.place) for each in silent}
    ).items():
        if name.endswith(("Request", "Response")):
            Reader(schema, place, definitions, {}, is_own=True).add_root(name)
        elif OPEN_TYPE in standard.types:
            extensions.append(class_name(folder.module) + name if name == OPEN_TYPE else name)
            Reader(schema, place, definitions, {}, is_own=True).add_root(extensions[-1])
            _drop_vendor_id(extensions[-1], definitions, manifest.id)
    definitions.descriptions = dict(reversed(definitions.given))
    messages = {name: manifest.messages.get(name, _Message()) for name in names}
    ids = {name: name if message.id is None else message.id for name, message in messages.items()}
    for name, message_id in ids.items():
        if len(message_id) > 50 or [each.lower() for each in ids.values()].count(message_id.lower()) > 1:
            (folder.place / "messages" / name / "id").fail(f"{message_id!r} is over 50 characters, or is used twice")
    rows = {name: ActionRow(sender=message.sender) for name, message in messages.items()}
    vendor = Vendor(folder.module, manifest.id, ids, silent, extensions)
    return catalog.build(standard.version, definitions, rows, vendor) if definitions.nodes else None


def _drop_vendor_id(name: str, definitions: Definitions, vendor_id: str) -> None:
    """The class gets its own, as a constant."""
    node, place = definitions.nodes[name], definitions.places[name] / "properties"
    declared = node["properties"].pop("vendorId", {})
    if declared and not admits(definitions.nodes[str(target(declared))] if "$ref" in declared else declared, vendor_id):
        (place / "vendorId").fail(f"expected a string that admits {vendor_id!r}, the id in {MANIFEST}")
    for key in node["properties"]:
        if snake_case(key) == "vendor_id":
            (place / key).fail(f"name clash: 'vendorId' and {key!r} would both become vendor_id")
    node["required"] = [key for key in node.get("required", []) if key != "vendorId"]
