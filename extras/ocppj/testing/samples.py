"""Valid messages, made from the shapes of their fields."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from functools import cache
from itertools import islice, permutations, product
from typing import assert_never

from pydantic import BaseModel

from ocppj.model import shapes
from ocppj.model.base import M, Model
from ocppj.model.errors import did_you_mean, quote
from ocppj.testing import scalars

TIME = datetime(2025, 1, 1, tzinfo=UTC)


class NoSample(ValueError):
    """A field's limits leave no value that could be found."""


def sample(model: type[M], /, **fields: object) -> M:
    """The smallest valid `model` that has these fields. It is the same each time.

    A dict in the place of a nested object is filled out in the same way.
    """
    if not (isinstance(model, type) and issubclass(model, Model)):
        raise TypeError("sample takes the class of a message, such as v16.HeartbeatRequest")
    return model.model_validate(_filled(model, fields))


def full_sample(model: type[M]) -> M:
    """A valid `model` that has every optional field, at every depth."""
    return model.model_validate({name: _field(model, name, 1, True)[0] for name in model.model_fields})


def _filled(model: type[BaseModel], given: Mapping[str, object]) -> dict[str, object]:
    names = {field.alias: name for name, field in model.model_fields.items() if field.alias}
    fields: dict[str, object] = {}
    for key, value in given.items():
        name = key if key in model.model_fields else names.get(key)
        if name is None and not shapes.Record(model).is_open:
            raise TypeError(f"{model.__name__} has no field {quote(key)}{did_you_mean(key, model.model_fields)}")
        fields[name or key] = value if name is None else _completed(model, name, value)
    missing = [name for name, field in model.model_fields.items() if field.is_required() and name not in fields]
    return fields | {name: _field(model, name, 1, False)[0] for name in missing}


def _completed(model: type[BaseModel], name: str, value: object) -> object:
    def complete(shape: shapes.Shape, value: object) -> object:
        if isinstance(shape, shapes.Record) and isinstance(value, Mapping):
            return _filled(shape.model, value)
        if isinstance(shape, shapes.Array) and isinstance(value, list | tuple):
            return [complete(shape.item, item) for item in value]
        return value

    try:
        shape = shapes.property_of(model, name).shape
    except TypeError:  # a hand-written extension may have a field of any type
        return value
    return complete(shape, value)


@cache
def _field(model: type[BaseModel], name: str, count: int, is_full: bool) -> tuple[object, ...]:
    """Up to `count` different values. None stands for absent."""
    field = shapes.property_of(model, name)
    if not (field.required or is_full or count > 1):
        return (None,)
    try:
        values = _values(field.shape, count, is_full)
    except NoSample:
        if field.required:
            raise
        values = ()
    if not field.required:
        return (*values, None) if is_full else (None, *values)
    if not values:
        raise NoSample(f"found no value within the limits of {model.__name__}.{name}")
    return values


def _values(shape: shapes.Shape, count: int, is_full: bool) -> tuple[object, ...]:
    match shape:
        case shapes.Text():
            return _distinct(scalars.texts(shape, count), count)
        case shapes.Integer():
            return _distinct(scalars.integers(shape, count), count)
        case shapes.Number():
            return _distinct(scalars.numbers(shape, count), count)
        case shapes.Boolean():
            return (False, True)[:count] if shape.constant is None else (shape.constant,)
        case shapes.Choice():
            return tuple(sorted(shape.enum, key=lambda member: member != "Accepted")[:count])
        case shapes.Timestamp():
            return tuple(TIME + timedelta(seconds=number) for number in range(count))
        case shapes.Anything():
            return tuple(map(str, range(1, count + 1)))
        case shapes.Array():
            return tuple(islice(_arrays(shape, count, is_full), count))
        case shapes.Record():
            names = list(shape.model.model_fields)
            rows = product(*(_field(shape.model, name, count, is_full) for name in names))
            return tuple(dict(zip(names, row, strict=True)) for row in islice(rows, count))
        case _:
            assert_never(shape)


def _arrays(shape: shapes.Array, count: int, is_full: bool) -> Iterator[tuple[object, ...]]:
    least = max(shape.min_items, is_full and shape.max_items != 0)
    most = least + count - 1 if shape.max_items is None else min(least + count - 1, shape.max_items)
    items = _values(shape.item, count + (most - 1 if shape.is_unique else 0), is_full) if most else ()
    for length in range(least, most + 1):
        yield from permutations(items, length) if shape.is_unique else product(items, repeat=length)
    if shape.min_items < least:
        yield ()


def _distinct(values: Iterable[Hashable], count: int) -> tuple[object, ...]:
    found: dict[Hashable, None] = {}
    for value in values:
        found[value] = None
        if len(found) == count:
            break
    return tuple(found)
