"""Finding the published schemas in a folder or a zip, as it was downloaded."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath, PurePosixPath
from typing import TypeGuard

from ocppj.codegen.documents import MAX_FILE_SIZE, Place, Schema, decode

MAX_ZIP_SIZE = 2**28
MAX_ZIP_DEPTH = 3

_VERSION_MARKS = (
    ("1.6", re.compile(r"OCPP 1\.6|:1\.6:")),
    ("2.0.1", re.compile(r"OCPP 2\.0\.1\b|:2:2020:3:")),
    ("2.1", re.compile(r"OCPP 2\.1\b|:2:2025:1:")),
    ("1.6", re.compile(r"draft-04")),
)
_PACKAGE_FOLDER = re.compile(r"(^|/)v(16|201|21)/schemas/[^/]+$")


@dataclass(frozen=True)
class Published:
    """One message's schema file."""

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
    def is_from_package(self) -> bool:
        """Whether it lies where the PyPI package `ocpp` keeps its edited copies."""
        return _PACKAGE_FOLDER.search(Path(self.place.file).absolute().as_posix()) is not None


@dataclass(frozen=True)
class SchemaSource:
    """The schema files and the rows of actions that one folder or zip holds."""

    name: str
    files: list[Published]
    rows: list[tuple[Place, object]]
    """Each actions.json, still unchecked."""


def read_source(source: Path) -> SchemaSource:
    """Other JSON files, such as a package.json, are passed over."""
    if not source.exists():
        Place(str(source)).fail("no such folder or zip")
    found = SchemaSource(source.absolute().name, [], [])
    for name, content in _json_files(source):
        place, path = Place(name), PurePosixPath(name)
        schema = decode(content, place)
        if path.name.lower() == "actions.json":
            found.rows.append((place, schema))
        elif is_schema(schema):
            version = _version(schema)
            found.files.append(Published(place, version, _message(stem_of(path), version), schema))
    if not found.files:
        Place(str(source)).fail("holds no OCPP schemas")
    return found


def find(source: Path) -> list[Published]:
    return read_source(source).files


def is_schema(document: object) -> TypeGuard[Schema]:
    """A tool's settings often have a "$schema" too, which names their own schema and not a draft."""
    return isinstance(document, dict) and (
        "draft" in str(document.get("$schema"))
        or document.get("type") == "object"
        or not document.keys().isdisjoint({"properties", "$ref"})
    )


def _json_files(source: Path) -> Iterator[tuple[str, bytes]]:
    if source.is_file():
        yield from _unzip(source.as_posix(), source, depth=1)
        return
    for path in sorted(source.rglob("*")):
        if not path.is_file() or is_litter(path.relative_to(source).as_posix()):
            continue
        if path.suffix.lower() == ".zip":
            yield from _unzip(path.as_posix(), path, depth=1)
        elif path.suffix.lower() == ".json":
            _check_size(path.as_posix(), path.stat().st_size, MAX_FILE_SIZE)
            yield path.as_posix(), path.read_bytes()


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
                elif inner.lower().endswith(".json"):
                    _check_size(f"{name}/{inner}", entry.file_size, MAX_FILE_SIZE)
                    yield f"{name}/{inner}", archive.read(entry)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:  # RuntimeError: it is encrypted
        Place(name).fail(f"not a folder or a readable zip: {error}")


def stem_of(path: PurePath) -> str:
    """Both Blink.json and Blink.schema.json are usual."""
    return path.stem.removesuffix(".schema")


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
