"""Dotted paths into a message, such as `setVariableData.1.variable.name`."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from pydantic import BaseModel

from ocppj.cli.console.words import CommandError
from ocppj.model import shapes
from ocppj.model.errors import did_you_mean, quote

MAX_STEPS = 32

_INDEX = re.compile(r"[0-9]{1,6}")
_BRACKETS = re.compile(r"\[([0-9]+)\]")


@dataclass(frozen=True, slots=True)
class FieldPath:
    """Where a path leads."""

    steps: tuple[str | int, ...]
    """Wire names and positions in lists."""
    shape: shapes.Shape

    def __str__(self) -> str:
        return ".".join(map(str, self.steps))


def spelt(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one stands for. Letter case and underscores do not count, unless they decide."""
    near = [each for each in known if each.replace("_", "").lower() == name.replace("_", "").lower()]
    return name if name in near else near[0] if len(near) == 1 else None


def follow(model: type[BaseModel], path: str) -> FieldPath:
    """A path that gives no position in a list means the first item."""
    parts = _BRACKETS.sub(r".\1", path).split(".") if path else []
    if len(parts) > MAX_STEPS:
        raise CommandError(f"a path has at most {MAX_STEPS} parts")
    place = FieldPath((), shapes.Record(model))
    for part in parts:
        if isinstance(place.shape, shapes.Array) and _INDEX.fullmatch(part):
            place = FieldPath((*place.steps, int(part)), place.shape.item)
        else:
            place = _field(first_item(place), part, model)
    return place


def first_item(place: FieldPath) -> FieldPath:
    """The place itself, unless it is a list."""
    while isinstance(place.shape, shapes.Array):
        place = FieldPath((*place.steps, 0), place.shape.item)
    return place


def _field(place: FieldPath, part: str, model: type[BaseModel]) -> FieldPath:
    shape = place.shape
    fields = shapes.properties_of(shape.model) if isinstance(shape, shapes.Record) else {}
    if name := spelt(part, fields):
        return FieldPath((*place.steps, name), fields[name].shape)
    if part and (isinstance(shape, shapes.Anything) or (isinstance(shape, shapes.Record) and shape.is_open)):
        return FieldPath((*place.steps, part), shapes.Anything())
    hint = did_you_mean(part, fields) or (f"; it has {', '.join(fields)}" if fields else "")
    raise CommandError(f"{str(place) or model.__name__.removesuffix('Request')} has no field {quote(part)}{hint}")
