"""JSON files, places in them, and the error that names a place."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn, TypeAlias, TypeVar

from pydantic import TypeAdapter, ValidationError

T = TypeVar("T")

Node: TypeAlias = dict[str, Any]
"""One JSON schema. Its values are Any because `keywords.facts` is what checks them."""

_HERE = Path(__file__).resolve().parent
CHECKOUT = None if (_HERE / "schemas").is_dir() else _HERE.parents[2]
"""The repository, when ocppj runs from one and not from a wheel."""
SCHEMAS = (CHECKOUT or _HERE) / "schemas"
VERSIONS = ("1.6", "2.0.1", "2.1")


class GeneratorError(Exception):
    """The input cannot be turned into bindings. The message names the file and the pointer."""


@dataclass(frozen=True)
class Place:
    file: str
    pointer: str = ""

    def __truediv__(self, step: str | int) -> "Place":
        return Place(self.file, f"{self.pointer}/{str(step).replace('~', '~0').replace('/', '~1')}")

    def __str__(self) -> str:
        return f"{self.file}#{self.pointer}" if self.pointer else self.file

    def fail(self, cause: str) -> NoReturn:
        raise GeneratorError(f"{self}: {cause}")


def decode(content: bytes, place: Place) -> object:
    """JSON in UTF-8, -16 or -32, with or without a BOM."""

    def without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
        keys = [key for key, _ in pairs]
        if len(set(keys)) < len(keys):
            place.fail(f"the key {max(keys, key=keys.count)!r} stands twice in one object")
        return dict(pairs)

    try:
        return json.loads(content, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        place.fail(f"broken JSON at line {error.lineno}, column {error.colno}: {error.msg}")
    except UnicodeDecodeError as error:
        place.fail(f"byte {error.start} is not {error.encoding.upper()}; save the file as UTF-8")
    except (ValueError, RecursionError):
        place.fail("broken JSON: a number is too long, or the nesting too deep")


def checked(value: object, kind: type[T], place: Place) -> T:
    try:
        return TypeAdapter(kind).validate_python(value)
    except ValidationError as error:
        first = error.errors()[0]
        for step in first["loc"]:
            place /= step
        place.fail(first["msg"])


def load(path: Path, kind: type[T]) -> T:
    """One of our own data files, checked against its type."""
    place = Place(str(path))
    return checked(decode(path.read_bytes(), place), kind, place)
