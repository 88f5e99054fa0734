"""Finding the published schemas in a folder, a zip or one file, as it was downloaded."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePath, PurePosixPath
from typing import TypeGuard

from ocppj.codegen.documents import MAX_FILE_SIZE, Place, Schema, decode, read

MAX_ZIP_SIZE = 2**28
MAX_ZIP_DEPTH = 3
MANIFEST = "vendor.toml"

_VERSION_MARKS = (
    ("1.6", re.compile(r"OCPP 1\.6|:1\.6:")),
    ("2.0.1", re.compile(r"OCPP 2\.0\.1\b|:2:2020:3:")),
    ("2.1", re.compile(r"OCPP 2\.1\b|:2:2025:1:")),
    ("1.6", re.compile(r"draft-04")),
)
_VERSION_IN_A_NAME = re.compile(r"ocpp[ _-]?v?(1[._-]?6|2[._-]?0[._-]?1|2[._-]?1)(?!\d)", re.IGNORECASE)
_PACKAGE_FOLDER = re.compile(r"(^|/)v(16|201|21)/schemas/[^/]+$")


@dataclass(frozen=True)
class Published:
    """One message's schema: a file, or an entry in a file that holds an array of them."""

    place: Place
    version: str | None
    """None if nothing in the file says."""
    message: str
    schema: Schema

    @property
    def has_only_its_draft(self) -> bool:
        """Whether it counts as 1.6 for no other reason than that it is in draft 4."""
        return _version(self.schema) == "1.6" and _version(self.schema | {"$schema": ""}) is None

    @property
    def is_in_package_folder(self) -> bool:
        """Whether it lies where the PyPI package `ocpp` keeps its edited copies."""
        return _PACKAGE_FOLDER.search(Path(self.place.file).absolute().as_posix()) is not None

    def taken_as(self, version: str) -> "Published":
        return replace(self, version=version, message=_message(self.message, version))


@dataclass(frozen=True)
class SchemaSource:
    """The schema files and the rows of actions that one folder or zip holds."""

    name: str
    files: list[Published]
    rows: list[tuple[Place, object]]
    """Each actions.json, still unchecked."""


def read_source(source: Path, files: Iterable[tuple[str, bytes]] | None = None) -> SchemaSource:
    """All its `contents`, or these `files` of it. Other JSON files, such as a package.json, are passed over."""
    found = SchemaSource(source.absolute().name, [], [])
    for name, content in contents(source) if files is None else files:
        place, path = Place(name), PurePosixPath(name)
        document = None if path.name == MANIFEST else decode(content, place)
        if path.name.lower() == "actions.json":
            found.rows.append((place, document))
        elif is_schema(document):
            version = _version(document)
            found.files.append(Published(place, version, _message(stem_of(path), version), document))
        elif isinstance(document, list) and any(is_schema(each) and _name_in(each) for each in document):
            found.files.extend(_entries(document, place))
    if not found.files and files is None:
        Place(str(source)).fail("holds no OCPP schemas")
    return found


def _entries(schemas: list[object], place: Place) -> Iterator[Published]:
    """An array of schemas, as `ocpp-rpc` keeps them. The file's name, such as ocpp1_6.json, may give the version."""
    match = _VERSION_IN_A_NAME.search(PurePosixPath(place.file).name)
    named = ".".join(filter(str.isdigit, match[1])) if match else None
    for index, schema in enumerate(schemas):
        if not (is_schema(schema) and (name := _name_in(schema))):
            (place / index).fail('expected a schema whose "$id" or "title" names its message, as in "urn:Reset.req"')
        version = _version(schema | {"$schema": ""}) or named or _version(schema)
        yield Published(place / index, version, _message(name, version), schema)


def _name_in(schema: Schema) -> str | None:
    for mark in (schema.get(key) for key in ("$id", "id", "title")):
        if match := re.search(r"(?:^|[:/#])([A-Z][A-Za-z0-9]*(\.req|\.conf)?)(\.schema)?(\.json)?#?$", str(mark or "")):
            return _with_suffix(match[1])
    return None


def _with_suffix(name: str) -> str:
    """The texts of 1.6 call a request Reset.req, and its response Reset.conf."""
    return re.sub(r"\.conf$", "Response", re.sub(r"\.req$", "Request", name))


def find(source: Path) -> list[Published]:
    return read_source(source).files


def is_schema(document: object) -> TypeGuard[Schema]:
    """A tool's settings often have a "$schema" too, which names their own schema and not a draft."""
    return isinstance(document, dict) and (
        "draft" in str(document.get("$schema"))
        or document.get("type") == "object"
        or not document.keys().isdisjoint({"properties", "$ref"})
    )


def contents(source: Path) -> Iterator[tuple[str, bytes]]:
    """Each JSON file and vendor.toml, by its path. Zips are looked into."""
    if not source.exists():
        Place(str(source)).fail("no such folder or zip")
    for path in [source] if source.is_file() else sorted(source.rglob("*")):
        if not path.is_file() or is_litter(path.relative_to(source).as_posix()):
            continue
        if _is_wanted(path.name):
            yield path.as_posix(), read(path)
        elif path == source or path.suffix.lower() == ".zip":
            yield from _unzip(path.as_posix(), path, depth=1)


def _is_wanted(path: str) -> bool:
    return path.lower().endswith(".json") or PurePosixPath(path).name == MANIFEST


def _unzip(name: str, file: Path | io.BytesIO, depth: int) -> Iterator[tuple[str, bytes]]:
    if depth > MAX_ZIP_DEPTH:
        Place(name).fail(f"zips are nested more than {MAX_ZIP_DEPTH} deep")
    try:
        with zipfile.ZipFile(file) as archive:
            for entry in sorted(archive.infolist(), key=lambda entry: entry.filename):
                inner = entry.filename.replace("\\", "/")
                if is_litter(inner):
                    continue
                if inner.lower().endswith(".zip"):
                    _check_size(f"{name}/{inner}", entry.file_size, MAX_ZIP_SIZE)
                    yield from _unzip(f"{name}/{inner}", io.BytesIO(archive.read(entry)), depth + 1)
                elif _is_wanted(inner):
                    _check_size(f"{name}/{inner}", entry.file_size, MAX_FILE_SIZE)
                    yield f"{name}/{inner}", archive.read(entry)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:  # RuntimeError: it is encrypted
        Place(name).fail(f"not a folder or a readable zip: {error}")


def stem_of(path: PurePath) -> str:
    """Blink.json, Blink.schema.json and Blink.req.json are all usual."""
    return _with_suffix(path.stem.removesuffix(".schema"))


def is_litter(path: str) -> bool:
    return any(part == "__MACOSX" or (part.startswith(".") and part != ".") for part in path.split("/"))


def _check_size(name: str, size: int, limit: int) -> None:
    if size > limit:
        Place(name).fail(f"{size} bytes is over the limit of {limit}")


def _version(schema: Schema) -> str | None:
    marks = " ".join(str(schema.get(key, "")) for key in ("$schema", "$id", "id", "comment", "$comment"))
    return next((version for version, pattern in _VERSION_MARKS if pattern.search(marks)), None)


def _message(stem: str, version: str | None) -> str:
    """1.6 names a request's file after its action alone."""
    return f"{stem}Request" if version == "1.6" and not stem.endswith(("Request", "Response")) else stem
