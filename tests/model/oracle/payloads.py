"""The tolerant reader, written for clarity alone. The real one must give the same values, deviations and faults."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import tzinfo
from typing import TypeVar

from pydantic import BaseModel, JsonValue

from ocppj.model import shapes
from ocppj.model.errors import Fault, InvalidPayload, Rule, quote
from ocppj.model.tolerance import Deviation, Tolerance
from ocppj.model.values import first_repeat, is_unicode, type_name
from tests.model.oracle.scalars import Flaw, Scalars, only_match

B = TypeVar("B", bound=BaseModel)

MAX_FAULTS = 20
"""How many faults a refusal lists."""
MAX_FLAWS = 20_000
"""After this many faults the walk stops looking for a tolerance that would help, so that it stays short."""


def read(
    model: type[B], payload: JsonValue, tolerance: Tolerance, zone: tzinfo, nesting: int
) -> tuple[B, list[Deviation]]:
    """The payload as a model with its deviations, or `InvalidPayload`."""
    if not isinstance(payload, dict):
        raise InvalidPayload([Fault("", f"expected an object, got {type_name(payload)}", Rule.SYNTAX)])
    walk = _Walk(tolerance, Scalars(zone, nesting))
    message = walk.record(model, payload, "")
    if walk.faults:
        raise InvalidPayload(walk.faults, walk.needed)
    return message, walk.deviations


def join(path: str, key: str) -> str:
    if not key.isidentifier() or len(key) > 60:
        return f"{path}[{quote(key)}]"
    return f"{path}.{key}" if path else key


class _Walk:
    def __init__(self, allowed: Tolerance, scalars: Scalars) -> None:
        self.faults: list[Fault] = []
        self.deviations: list[Deviation] = []
        self.needed: Tolerance | None = Tolerance.NONE
        self._allowed = allowed
        self._scalars = scalars
        self._refused = 0
        self._quiet = False

    def record(self, model: type[B], given: dict[str, JsonValue], path: str) -> B:
        properties = shapes.properties_of(model)
        values: dict[str, object] = {}
        extra: dict[str, JsonValue] | None = {} if shapes.Record(model).is_open else None
        seen = given.keys() & properties.keys()
        for key, value in given.items():
            here = join(path, key)
            if key in properties:
                self._property(properties[key], value, here, values)
            elif (spelling := only_match(key, properties)) and spelling not in seen:
                seen.add(spelling)
                flaw = Flaw(Rule.UNKNOWN_PROPERTY, f"unknown property; it is spelt '{spelling}'", Tolerance.LETTER_CASE)
                with self._inside(flaw, here, value):
                    self._property(properties[spelling], value, join(path, spelling), values)
            elif extra is None:
                self._note(Flaw(Rule.UNKNOWN_PROPERTY, "unknown property", Tolerance.EXTRA_FIELDS), here, value)
            elif is_unicode(key):
                extra[key] = self._scalars.free_form(value)
                self._note_scalar_flaws(here, value)
            else:
                self._note(Flaw(Rule.VALUE, "holds half of a surrogate pair"), here, value)
        for key, field in properties.items():
            if field.required and key not in seen:
                self._note(Flaw(Rule.MISSING_PROPERTY, "required property is missing"), join(path, key), None)
        return assemble(model, values, extra)

    def _property(self, field: shapes.Property, value: JsonValue, path: str, values: dict[str, object]) -> None:
        if not field.required and (rule := _refuses_empty(field.shape, value)):
            cause = f"{'null' if value is None else 'empty'}; an absent property is left out"
            self._note(Flaw(rule, cause, Tolerance.EMPTY_OPTIONALS), path, value)
        else:
            values[field.name] = self._value(field.shape, value, path)

    def _value(self, shape: shapes.Shape, value: JsonValue, path: str) -> object:
        if isinstance(shape, shapes.Record) and isinstance(value, dict):
            return self.record(shape.model, value, path)
        if isinstance(shape, shapes.Array):
            return self._array(shape, value, path)
        result = self._scalars.read(value, shape)
        self._note_scalar_flaws(path, value)
        return result

    def _array(self, shape: shapes.Array, value: JsonValue, path: str) -> tuple[object, ...]:
        if not isinstance(value, list):
            flaw = Flaw(Rule.TYPE, f"expected a list, got {type_name(value)}", Tolerance.ARRAYS)
            with self._inside(flaw, path, value):
                return (self._value(shape.item, value, path),)
        if len(value) < shape.min_items:
            cause = f"{len(value)} items, at least {shape.min_items} required"
            self._note(Flaw(Rule.ITEM_COUNT, cause, Tolerance.ARRAYS), path, value)
        elif shape.max_items is not None and len(value) > shape.max_items:
            cause = f"{len(value)} items, at most {shape.max_items} allowed"
            self._note(Flaw(Rule.ITEM_COUNT, cause, Tolerance.ARRAYS), path, value)
        items = tuple([self._value(shape.item, item, f"{path}[{index}]") for index, item in enumerate(value)])
        if shape.is_unique and self.needed is not None and (index := first_repeat(items)) is not None:
            self._note(Flaw(Rule.VALUE, "repeats an earlier item"), f"{path}[{index}]", value[index])
        return items

    def _note_scalar_flaws(self, path: str, original: JsonValue) -> None:
        if flaws := self._scalars.flaws:
            self._scalars.flaws = []
            self._note_chain(flaws, path, original)

    def _note_chain(self, flaws: list[Flaw], path: str, original: JsonValue) -> None:
        with self._inside(flaws[0], path, original):
            if flaws[1:]:
                self._note_chain(flaws[1:], path, original)

    @contextmanager
    def _inside(self, flaw: Flaw, path: str, original: JsonValue) -> Iterator[None]:
        """Note a flaw. If it is refused, what is found beyond it only counts towards the tolerance needed."""
        was_quiet = self._quiet
        self._quiet = not self._note(flaw, path, original) or was_quiet
        yield
        self._quiet = was_quiet

    def _note(self, flaw: Flaw, path: str, original: JsonValue) -> bool:
        """Record a flaw, and say whether it is tolerated."""
        kind = flaw.mended_by
        self.needed = None if kind is None or self.needed is None else self.needed | kind
        if kind is not None and kind in self._allowed:
            self.deviations.append(Deviation(path, kind, original))
            return True
        if not self._quiet and len(self.faults) < MAX_FAULTS:
            self.faults.append(Fault(path, flaw.cause, flaw.rule, kind))
        self._refused += 1
        if self._refused >= (MAX_FAULTS if self.needed is None else MAX_FLAWS):
            raise InvalidPayload(self.faults)
        return False


def _refuses_empty(shape: shapes.Shape, value: JsonValue) -> Rule | None:
    """The rule that `value` breaks, if it is null or empty and the shape does not take it."""
    if isinstance(shape, shapes.Anything) or value not in (None, "", [], {}):
        return None
    match shape, value:
        case shapes.Text(), "":
            return Rule.VALUE if shape.fault_in("") else None
        case shapes.Choice() | shapes.Timestamp(), "":
            return Rule.VALUE
        case shapes.Array(), list():
            return Rule.ITEM_COUNT if shape.min_items else None
        case shapes.Record(), dict():
            required = any(field.required for field in shapes.properties_of(shape.model).values())
            return Rule.MISSING_PROPERTY if required else None
    return Rule.TYPE


def assemble(model: type[B], values: dict[str, object], extra: dict[str, JsonValue] | None) -> B:
    """Build a model without validation. `model_construct` would take an extra `vendor_id` for the field."""
    message = model.__new__(model)
    state = {
        "__dict__": {field.name: values.get(field.name) for field in shapes.properties_of(model).values()},
        "__pydantic_fields_set__": set(values),
        "__pydantic_extra__": extra,
    }
    message.__setstate__(state | {"__pydantic_private__": None})
    return message
