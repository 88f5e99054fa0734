"""A vendor's folder: its vendor.toml, and a schema for each message and each kind of customData."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from keyword import iskeyword
from pathlib import Path, PurePosixPath
from typing import Annotated, Literal

from pydantic import BaseModel, Field

from ocppj.codegen import catalog
from ocppj.codegen.catalog import OPEN_TYPE, ActionRow, Catalog, Vendor
from ocppj.codegen.documents import VERSIONS, Place, Schema, Several, VersionSetting, parse, read
from ocppj.codegen.importer import Definitions, Reader
from ocppj.codegen.inputs import Input
from ocppj.codegen.keywords import admits, target
from ocppj.codegen.names import class_name, snake_case
from ocppj.codegen.sources import MANIFEST, is_litter, stem_of
from ocppj.model.errors import did_you_mean

STOCK_FOLDER = "vendors"
"""In ocppj's `schemas`: the vendors that all bindings get."""
_CARRIER = "DataTransferRequest"
_NO_DATA: Schema = {"type": "object", "additionalProperties": False}


class _MessageRow(BaseModel, extra="forbid"):
    id: Annotated[str, Field(max_length=50)] | None = None
    sender: Literal["csms", "station", "both"] = "both"


class _Manifest(BaseModel, extra="forbid"):
    id: Annotated[str, Field(min_length=1, max_length=255)]
    description: str = ""
    versions: Several[VersionSetting] = []
    messages: dict[str, _MessageRow] = {}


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
        module = snake_case(folder.absolute().name)
        if not module.isidentifier() or iskeyword(module) or module in found:
            Place(str(folder)).fail(
                f"name clash: the folder's name gives the module {module!r}, which is invalid or taken"
            )
        paths = [path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".json" or path.name == MANIFEST]
        files = {path.as_posix(): read(path) for path in paths if not is_litter(path.name)}
        found[module] = folder_of(module, folder.as_posix(), files)
    return list(found.values())


def folder_of(module: str, folder: str, files: Mapping[str, bytes]) -> Folder:
    """From its vendor.toml and its JSON files, by their paths."""
    place = Place((PurePosixPath(folder) / MANIFEST).as_posix())
    stems = {path: class_name(stem_of(PurePosixPath(path))) for path in files if path != place.file}
    names = {path: stem + "Request" * (f"{stem}Response" in stems.values()) for path, stem in stems.items()}
    schemas = {name: (parse(files[path], Place(path), Schema), Place(path)) for path, name in names.items()}
    if not schemas or len(schemas) < len(stems):
        Place(folder).fail("holds two schemas for one class" if schemas else "holds no schemas")
    return Folder(module, place, parse(files[place.file], place, _Manifest), schemas)


def _folders(source: Path) -> Iterator[Path]:
    if not source.is_dir():
        Place(str(source)).fail("no such folder")
    inner = [path for path in sorted(source.iterdir()) if path.is_dir() and not is_litter(path.name)]
    is_vendor = (source / MANIFEST).exists() or any(source.glob("*.json")) or not inner
    for folder in [source] if is_vendor else inner:
        if not (folder / MANIFEST).is_file():
            Place(str(folder)).fail(f'a vendor\'s folder needs a {MANIFEST}, with a line such as id = "com.example"')
        yield folder


def inputs_of(own: Sequence[Folder], data: Path, standard: Definitions) -> dict[str, Input]:
    """By module: the user's vendors that have something for this version, and each stock one that none replaces."""
    found = {each.module: made for each in own if (made := input_of(each, standard))}
    taken = {*found, *(each.manifest.id.lower() for each in own if each.module in found)}
    for each in find([data / STOCK_FOLDER]) if _CARRIER in standard.nodes else ():
        if taken.isdisjoint({each.module, each.manifest.id.lower()}) and (made := input_of(each, standard)):
            made.origins.clear()
            found[each.module] = made
    return found


def input_of(folder: Folder, standard: Definitions) -> Input | None:
    """None if the vendor has nothing for this version."""
    manifest, definitions = folder.manifest, Definitions(standard.version, standard=standard.nodes)
    if standard.version not in (manifest.versions or VERSIONS):
        return None
    definitions.reserved.add(OPEN_TYPE)
    names = [name.removesuffix("Request") for name in folder.schemas if name.endswith("Request")]
    for name in manifest.messages.keys() - names:
        (folder.place / "messages" / name).fail(f"there is no {name}Request.json{did_you_mean(name, names)}")
    if names and _CARRIER not in standard.nodes:
        folder.place.fail(f"its messages need DataTransfer, which the schemas of OCPP {standard.version} lack")
    silent = [name for name in names if f"{name}Response" not in folder.schemas]
    extensions = []
    for name, (schema, place) in (
        folder.schemas | {f"{each}Response": (_NO_DATA, folder.place) for each in silent}
    ).items():
        if name.endswith(("Request", "Response")):
            Reader(schema, place, definitions, {}, is_own=True).add_root(name)
        elif OPEN_TYPE in standard.nodes:
            extensions.append(class_name(folder.module) + name if name == OPEN_TYPE else name)
            Reader(schema, place, definitions, {}, is_own=True).add_root(extensions[-1])
            _drop_vendor_id(extensions[-1], definitions, manifest.id)
    messages = {name: manifest.messages.get(name, _MessageRow()) for name in names}
    ids = {name: name if message.id is None else message.id for name, message in messages.items()}
    for name, message_id in ids.items():
        if len(message_id) > 50 or [each.lower() for each in ids.values()].count(message_id.lower()) > 1:
            (folder.place / "messages" / name / "id").fail(f"{message_id!r} is over 50 characters, or is used twice")
    rows = {name: ActionRow(sender=message.sender) for name, message in messages.items()}
    vendor = Vendor(folder.module, manifest.id, manifest.description, ids, silent, extensions)
    return Input(definitions, rows, sorted(definitions.roots), [folder.module], vendor) if definitions.nodes else None


def catalog_of(vendor: Input, standard: Catalog) -> Catalog:
    vendor.definitions.standard = standard.types  # without those that no message uses, which get no class
    vendor.definitions.descriptions = dict(reversed(vendor.definitions.given))
    return catalog.build(vendor.definitions, vendor.rows, vendor.vendor)


def _drop_vendor_id(name: str, definitions: Definitions, vendor_id: str) -> None:
    """The class gets its own, as a constant."""
    node, place = definitions.nodes[name], definitions.places[name] / "properties"
    declared = node["properties"].pop("vendorId", {})
    known = {**definitions.standard, **definitions.nodes}
    if declared and not admits(known[str(target(declared))] if "$ref" in declared else declared, vendor_id):
        (place / "vendorId").fail(f"expected a string that admits {vendor_id!r}, the id in {MANIFEST}")
    for key in node["properties"]:
        if snake_case(key) == "vendor_id":
            (place / key).fail(f"name clash: 'vendorId' and {key!r} would both become vendor_id")
    node["required"] = [key for key in node.get("required", []) if key != "vendorId"]
