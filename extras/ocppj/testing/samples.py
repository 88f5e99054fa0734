"""Valid messages, made from the shapes of their fields, and the texts and numbers that keep a field's limits."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping
from datetime import UTC, datetime, timedelta
from fractions import Fraction
from functools import cache
from itertools import chain, islice, permutations, product
from typing import assert_never

from pydantic import BaseModel

from ocppj.model import shapes
from ocppj.model.base import M, Model
from ocppj.model.errors import did_you_mean, quote
from ocppj.testing.matching import matching

TIME = datetime(2025, 1, 1, tzinfo=UTC)


class NoSample(ValueError):
    """The error for a field whose limits leave no value that could be found."""


def sample(model: type[M], /, **fields: object) -> M:
    """Make the smallest valid message that has the given fields. It is the same each time.

    A text is `"1"`, a number is 1, a boolean is false, and a time is the start of 2025 in UTC. An enum is `Accepted` if
    it has that member, and otherwise its first. A list has as few items as it may. Where the schema rules such a value
    out, as your own bindings may, another is found.

    Args:
        model: The class of a message or a data type, such as `v16.HeartbeatRequest`.
        **fields: Values by their Python or wire names. A dict in the place of a nested object is filled out too.

    Returns:
        An instance of `model`.

    Raises:
        TypeError: `model` is no such class, or has no field of a given name.
        ValueError: A given value is invalid, or no value was found within a required field's limits.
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
            return _distinct(texts(shape, count), count)
        case shapes.Integer():
            return _distinct(_integers(shape, count), count)
        case shapes.Number():
            return _distinct(_numbers(shape, count), count)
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


_SITE = "https://example.com/"


def texts(shape: shapes.Text, count: int) -> Iterator[str]:
    """Like `_integers` and `_numbers`, it gives the plainest first, and may repeat itself."""
    longest = math.inf if shape.max_length is None else shape.max_length
    return (text for text in _candidates(shape, count) if len(text) <= longest and shape.fault_in(text) is None)


def _candidates(shape: shapes.Text, count: int) -> Iterator[str]:
    if shape.constant is not None:
        yield shape.constant
        return
    for start in (_SITE, "a:") if shape.is_uri else ("",):
        yield from (f"{start}{number}".ljust(shape.min_length, "x") for number in range(1, count + 1))
    matches = matching(shape.pattern or "", max(shape.min_length, 1), shape.max_length, count)
    for text in islice(matches, 100 * count):  # they may all fail to be a URI
        yield from (text, _SITE + text, f"a:{text}") if shape.is_uri else (text,)
    yield ""


def _integers(shape: shapes.Integer, count: int) -> Iterator[int]:
    return _near(1, shape.minimum, shape.maximum, count)


def _numbers(shape: shapes.Number, count: int) -> Iterator[float]:
    lows = [Fraction(repr(bound)) for bound in (shape.minimum, shape.above) if bound is not None]
    highs = [Fraction(repr(bound)) for bound in (shape.maximum, shape.below) if bound is not None]

    def multiples(step: Fraction) -> Iterator[float]:
        least = math.ceil(max(lows) / step) if lows else None
        most = math.floor(min(highs) / step) if highs else None
        return (float(each * step) for each in _near(math.ceil(1 / step), least, most, count + 2))

    # From coarse to fine, and then as coarse as it takes for huge floats to differ.
    powers = (Fraction(10) ** power for power in chain(range(0, -325, -1), range(1, 300)))
    for step in [Fraction(repr(shape.step))] if shape.step else powers:
        for number in multiples(step):
            if number not in (shape.above, shape.below) and shape.is_on_step(number):
                yield number


def _near(wanted: int, least: int | None, most: int | None, count: int) -> Iterator[int]:
    """The integers within the bounds that are nearest to `wanted`: upwards, and then downwards."""
    first = wanted if least is None else max(wanted, least)
    first = first if most is None else min(first, most)
    around = chain(range(first, first + count), range(first - 1, first - count, -1))
    return (each for each in around if (least is None or each >= least) and (most is None or each <= most))
