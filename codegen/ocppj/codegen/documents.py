"""JSON files, places in them, and the error that names a place."""

import codecs
import json
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal, NoReturn, TypeAlias, TypeVar

from pydantic import BeforeValidator, TypeAdapter, ValidationError

from ocppj.model.errors import did_you_mean

T = TypeVar("T")

Schema: TypeAlias = dict[str, Any]
"""One JSON schema. Its values are Any because `keywords.facts` is what checks them."""

_HERE = Path(__file__).resolve().parent
CHECKOUT = None if (_HERE / "schemas").is_dir() else _HERE.parents[2]
"""The repository, when ocppj runs from one and not from a wheel."""
SCHEMAS = (CHECKOUT or _HERE) / "schemas"
VERSIONS = ("1.6", "2.0.1", "2.1")
MAX_FILE_SIZE = 2**25  # all of OCPP 2.1 in one file is just over 2**20
MAX_DEPTH = 40

VersionSetting: TypeAlias = Annotated[Literal["1.6", "2.0.1", "2.1"], BeforeValidator(str)]
"""In TOML, 1.6 without its quotes is a number."""
Several: TypeAlias = Annotated[list[T], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
"""A list, for which one value may stand."""


class GeneratorError(Exception):
    """A fault in the generator's input. Its message names the file and the pointer."""

    cause = ""
    """The message without its place."""


@dataclass(frozen=True)
class Place:
    """A place in a JSON or TOML file: the file's name and a JSON pointer."""

    file: str
    pointer: str = ""

    def __truediv__(self, step: str | int) -> "Place":
        return Place(self.file, f"{self.pointer}/{str(step).replace('~', '~0').replace('/', '~1')}")

    def __str__(self) -> str:
        return f"{self.file}#{self.pointer}" if self.pointer else self.file

    def fail(self, cause: str) -> NoReturn:
        error = GeneratorError(f"{self}: {cause}")
        error.cause = cause
        raise error


def decode(content: bytes, place: Place) -> object:
    """JSON in UTF-8, -16 or -32, with or without a BOM."""

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        keys = [key for key, _ in pairs]
        if len(set(keys)) < len(keys):
            place.fail(f"the key {max(keys, key=keys.count)!r} stands twice in one object")
        return dict(pairs)

    try:
        document = json.loads(content, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        place.fail(f"broken JSON at line {error.lineno}, column {error.colno}: {error.msg}")
    except UnicodeDecodeError as error:
        place.fail(f"byte {error.start} is not {error.encoding.upper()}; save the file as UTF-8")
    except (ValueError, RecursionError):
        place.fail("broken JSON: a number is too long, or the nesting too deep")
    level = document if isinstance(document, list) else [document]
    for _ in range(MAX_DEPTH):
        level = [inner for each in level if isinstance(each, dict) for inner in each.values()]
    if level:
        place.fail(f"objects are nested more than {MAX_DEPTH} deep")
    return document


def decode_toml(content: bytes, place: Place) -> Schema:
    """TOML is UTF-8, but editors on Windows add a byte-order mark or save UTF-16."""
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        return tomllib.loads(content.decode(encoding))
    except UnicodeDecodeError as error:
        place.fail(f"byte {error.start} is not {error.encoding.upper()}; save the file as UTF-8")
    except (ValueError, RecursionError) as error:
        place.fail(f"broken TOML: {error}")


def checked(value: object, kind: type[T], place: Place) -> T:
    adapter = TypeAdapter(kind)
    try:
        return adapter.validate_python(value)
    except ValidationError as refusal:
        error = min(refusal.errors(), key=lambda each: each["type"] != "extra_forbidden")  # a typo explains the rest
        for step in error["loc"]:
            place /= step
        if error["type"] != "extra_forbidden":
            place.fail(error["msg"].removeprefix("Value error, "))
        schema, key = adapter.json_schema(), str(error["loc"][-1])
        known = [name for each in (schema, *schema.get("$defs", {}).values()) for name in each.get("properties", ())]
        place.fail(f"unknown key {key!r}{did_you_mean(key, known) or '; the keys are ' + ', '.join(known)}")


def read(path: Path) -> bytes:
    place = Place(str(path))
    try:
        if path.stat().st_size > MAX_FILE_SIZE:
            place.fail(f"{path.stat().st_size} bytes is over the limit of {MAX_FILE_SIZE}")
        return path.read_bytes()
    except OSError as error:
        place.fail(f"cannot be read: {error.strerror}")


def load(path: Path, kind: type[T]) -> T:
    """A JSON or TOML file, checked against its type."""
    return parse(read(path), Place(str(path)), kind)


def parse(content: bytes, place: Place, kind: type[T]) -> T:
    return checked((decode if place.file.lower().endswith(".json") else decode_toml)(content, place), kind, place)
