"""The slow path: walk a payload that Pydantic refused, to say why or to mend it.

The walk always mends all that it can. Each mend that the tolerance allows is a deviation, and each other one is a
fault. That is how a refusal knows which tolerance would have accepted the message.
"""

import json
import math
from collections.abc import Mapping
from datetime import tzinfo
from functools import cache
from typing import Final, TypeVar, cast

from pydantic import BaseModel, JsonValue, ValidationError

from ocppj.model import shapes
from ocppj.model.errors import Fault, InvalidPayload, Rule, quote
from ocppj.model.reader.scalars import SHORT, Flaw, Scalars, by_folded, remembered, unknown_member
from ocppj.model.tolerance import Deviation, Tolerance
from ocppj.model.values import STRICT, WrittenFloat, first_repeat, is_unicode, type_name, why_not_json

B = TypeVar("B", bound=BaseModel)

_set_values, _set_present, _set_extra, _set_private = (
    vars(BaseModel)[slot].__set__
    for slot in ("__dict__", "__pydantic_fields_set__", "__pydantic_extra__", "__pydantic_private__")
)
_ANY_LENGTH: Final = 2**62


class _PropertyPlan:
    """One property."""

    __slots__ = ("enum", "field", "is_plain_number", "label", "longest", "may_be_absent", "model", "name", "suffix")

    def __init__(self, key: str, field: shapes.Property) -> None:
        shape = field.shape
        self.field, self.name = field, field.name
        self.label, self.suffix = join("", key), join("_", key)[1:]
        """Its path at the top, and what it adds to any other path."""
        self.enum = shape.enum if isinstance(shape, shapes.Choice) else None
        self.model = shape.model if isinstance(shape, shapes.Record) else None
        self.is_plain_number = shape == shapes.Number(None, None, None)
        self.may_be_absent = not field.required and not isinstance(shape, shapes.Anything)
        self.longest = -1
        """ASCII text of up to this length is valid here."""
        if isinstance(shape, shapes.Text) and shape == shapes.Text(shape.max_length, is_uri=False):
            self.longest = _ANY_LENGTH if shape.max_length is None else shape.max_length


class ModelPlan:
    """The tables by which the slow path reads one model, worked out once."""

    __slots__ = ("absent", "is_open", "required", "spellings", "steps")

    def __init__(self, model: type[BaseModel]) -> None:
        properties = shapes.properties_of(model)
        steps = {key: _PropertyPlan(key, field) for key, field in properties.items()}
        self.steps = {
            key: (step.name, {member.value: member for member in step.enum or ()}, step.longest, step)
            for key, step in steps.items()
        }
        """By wire name, with what valid text needs in front: the name in Python, the enum's members, and the length."""
        self.absent: dict[str, object] = dict.fromkeys(field.name for field in properties.values())
        self.required = tuple(key for key, field in properties.items() if field.required)
        self.spellings = by_folded(tuple(properties))
        self.is_open = shapes.Record(model).is_open


plan_of = cache(ModelPlan)


def join(path: str, key: str) -> str:
    if not key.isidentifier() or len(key) > 60:
        return f"{path}[{quote(key)}]"
    return f"{path}.{key}" if path else key


def assemble(model: type[B], plan: ModelPlan, values: dict[str, object], extra: dict[str, JsonValue] | None) -> B:
    """Build a model without validation. `model_construct` would take an extra `vendor_id` for the field."""
    message = object.__new__(model)
    _set_values(message, plan.absent | values)
    _set_present(message, set(values))
    _set_extra(message, extra)
    _set_private(message, None)
    return message


MAX_FAULTS = 20
"""How many faults a refusal lists."""
MAX_FLAWS = 20_000
"""After this many faults the walk stops looking for a tolerance that would help, so that it stays short."""

_UNKNOWN = Flaw(Rule.UNKNOWN_PROPERTY, "unknown property", Tolerance.EXTRA_FIELDS)
_MISSING = Flaw(Rule.MISSING_PROPERTY, "required property is missing")
_ANYTHING = shapes.Anything()
_SCALAR_TYPES, _EMPTY_OPTIONALS = Tolerance.SCALAR_TYPES, Tolerance.EMPTY_OPTIONALS
_MAY_DROP = Tolerance.UNREADABLE_OPTIONALS.value


def parse(text: str | bytes) -> JsonValue:
    try:
        value: JsonValue = STRICT.decode(text if isinstance(text, str) else text.decode())
    except (ValueError, RecursionError) as error:
        raise InvalidPayload([Fault("", why_not_json(error), Rule.SYNTAX)]) from None
    return value


def read(
    model: type[B], payload: JsonValue, tolerance: Tolerance, zone: tzinfo, nesting: int
) -> tuple[B, list[Deviation]]:
    """The payload as a model with its deviations, or `InvalidPayload`."""
    if not isinstance(payload, dict):
        raise InvalidPayload([Fault("", f"expected an object, got {type_name(payload)}", Rule.SYNTAX)])
    walk = _PayloadWalk(tolerance, Scalars(zone, nesting))
    message = walk.record(model, payload, "")
    if walk.faults:
        used = sum({deviation.kind._value_ for deviation in walk.deviations})
        raise InvalidPayload(walk.faults, None if walk.needed is None else Tolerance(walk.needed | used))
    return message, walk.deviations


def faults_of(error: ValidationError) -> list[Fault]:
    """Pydantic's own complaints, for what the shapes do not describe: a vendor's fields and validators."""
    faults = []
    for entry in error.errors(include_url=False, include_input=False)[:MAX_FAULTS]:
        path = ""
        for step in entry["loc"]:
            path = f"{path}[{step}]" if isinstance(step, int) else join(path, step)
        faults.append(Fault(path, entry["msg"], Rule.MISSING_PROPERTY if entry["type"] == "missing" else Rule.VALUE))
    return faults


class _Unreadable(Exception):
    """Ends the walk of an optional value that may be left out."""


class _PayloadWalk:
    """One walk over a payload. A charger that deviates does so in every message, so this is written for speed."""

    __slots__ = ("_allowed", "_inside_optionals", "_quiet", "_refused", "_scalars", "deviations", "faults", "needed")

    def __init__(self, allowed: Tolerance, scalars: Scalars) -> None:
        self.faults: list[Fault] = []
        self.deviations: list[Deviation] = []
        self.needed: int | None = 0
        """The bits of the tolerances that would mend the refused flaws. Arithmetic on flags is slow."""
        self._allowed = allowed._value_
        self._scalars = scalars
        self._refused = 0
        self._quiet = False
        """Beyond a refused flaw, what is found only counts towards the tolerance needed."""
        self._inside_optionals = 0

    def record(self, model: type[B], given: dict[str, JsonValue], path: str) -> B:
        plan = plan_of(model)
        steps, present = plan.steps, given.keys()
        values: dict[str, object] = {}
        extra: dict[str, JsonValue] | None = {} if plan.is_open else None
        respelt: set[str] | None = None
        for key, value in given.items():
            if key in steps:
                name, members, longest, step = steps[key]
                if type(value) is str:
                    if len(value) <= longest and value.isascii():
                        values[name] = value
                        continue
                    if value in members:
                        values[name] = members[value]
                        continue
                if not self._took_shortcut(step, value, path, values):
                    self._property(step.field, value, join(path, key), values)
                continue
            here, spelling = join(path, key), plan.spellings.get(key.strip().lower())
            if spelling and spelling not in present and spelling not in (respelt := respelt or set()):
                respelt.add(spelling)
                was_quiet = self._enter(_misspelt(spelling), here, value)
                self._property(steps[spelling][-1].field, value, join(path, spelling), values)
                self._quiet = was_quiet
            elif extra is None:
                self._note(_UNKNOWN, here, value)
            elif is_unicode(key):
                extra[key] = cast(JsonValue, self._value(_ANYTHING, value, here))
            else:
                self._note(Flaw(Rule.VALUE, "holds half of a surrogate pair"), here, value)
        for key in plan.required:
            if key not in present and key not in (respelt or ()):
                self._note(_MISSING, join(path, key), None)
        return assemble(model, plan, values, extra)

    def _took_shortcut(self, step: _PropertyPlan, value: JsonValue, parent: str, values: dict[str, object]) -> bool:
        """Do what `_property` would, in a third of the time, for the values that stand in most samples."""
        result: object
        if type(value) is WrittenFloat or type(value) is int:
            if step.is_plain_number and -1e300 < value < 1e300:
                values[step.name] = float(value)
                return True
            result = text = value.text if type(value) is WrittenFloat else str(value)
            kind = _SCALAR_TYPES if len(text) <= step.longest and -1e300 < value < 1e300 else None
        elif value is None:
            result, kind = None, _EMPTY_OPTIONALS if step.may_be_absent else None
        elif type(value) is str and step.enum is not None and 0 < len(value) <= SHORT and value.isascii():
            result, flaw = remembered(step.enum, value)
            result, kind = result or unknown_member(step.enum, value), flaw and flaw.mended_by
        elif type(value) is dict and value and step.model is not None and not self._allowed & _MAY_DROP:
            values[step.name] = self.record(step.model, value, parent + step.suffix if parent else step.label)
            return True
        else:
            return False
        if kind is None or not kind._value_ & self._allowed:
            return False
        if result is not None:
            values[step.name] = result
        self.deviations.append(Deviation(parent + step.suffix if parent else step.label, kind, value))
        return True

    def _property(self, field: shapes.Property, value: JsonValue, path: str, values: dict[str, object]) -> None:
        if not (value or field.required) and (rule := _refuses_empty(field.shape, value)):
            flaw = _empty(rule, value is None)
            if self._allowed & (_MAY_DROP | _EMPTY_OPTIONALS._value_) == _MAY_DROP:
                flaw = flaw._replace(mended_by=Tolerance.UNREADABLE_OPTIONALS)
            self._note(flaw, path, value)
        elif field.required or not self._allowed & _MAY_DROP:
            values[field.name] = self._value(field.shape, value, path)
        else:
            count = len(self.deviations)
            self._inside_optionals += 1
            try:
                values[field.name] = self._value(field.shape, value, path)
            except _Unreadable:
                self.deviations[count:] = [Deviation(path, Tolerance.UNREADABLE_OPTIONALS, value)]
            self._inside_optionals -= 1

    def _value(self, shape: shapes.Shape, value: JsonValue, path: str) -> object:
        if type(shape) is shapes.Record and type(value) is dict:
            return self.record(shape.model, value, path)
        if type(shape) is shapes.Array:
            return self._array(shape, value, path)
        scalars = self._scalars
        result = scalars.read(value, shape)
        if flaws := scalars.flaws:
            scalars.flaws, was_quiet = [], self._quiet
            for flaw in flaws:
                if not self._note(flaw, path, value):
                    self._quiet = True
            self._quiet = was_quiet
        return result

    def _array(self, shape: shapes.Array, value: JsonValue, path: str) -> tuple[object, ...]:
        item = shape.item
        if not isinstance(value, list):
            flaw = Flaw(Rule.TYPE, f"expected a list, got {type_name(value)}", Tolerance.ARRAYS)
            was_quiet = self._enter(flaw, path, value)
            only = self._value(item, value, path)
            self._quiet = was_quiet
            return (only,)
        if len(value) < shape.min_items:
            cause = f"{len(value)} items, at least {shape.min_items} required"
            self._note(Flaw(Rule.ITEM_COUNT, cause, Tolerance.ARRAYS), path, value)
        elif shape.max_items is not None and len(value) > shape.max_items:
            cause = f"{len(value)} items, at most {shape.max_items} allowed"
            self._note(Flaw(Rule.ITEM_COUNT, cause, Tolerance.ARRAYS), path, value)
        model = item.model if type(item) is shapes.Record else None
        items = tuple(
            [
                self.record(model, each, f"{path}[{index}]")
                if model is not None and type(each) is dict
                else self._value(item, each, f"{path}[{index}]")
                for index, each in enumerate(value)
            ]
        )
        if shape.is_unique and self.needed is not None and (index := first_repeat(items)) is not None:
            self._note(Flaw(Rule.VALUE, "repeats an earlier item"), f"{path}[{index}]", value[index])
        return items

    def _enter(self, flaw: Flaw, path: str, original: JsonValue) -> bool:
        """Note a flaw before walking on beyond it. Returns what `_quiet` is to be afterwards."""
        was_quiet = self._quiet
        self._quiet = not self._note(flaw, path, original) or was_quiet
        return was_quiet

    def _note(self, flaw: Flaw, path: str, original: JsonValue) -> bool:
        """Record a flaw, and say whether it is tolerated."""
        rule, cause, kind = flaw
        if kind is not None and kind._value_ & self._allowed:
            self.deviations.append(Deviation(path, kind, original))
            return True
        if self._inside_optionals:
            raise _Unreadable
        self.needed = None if kind is None or self.needed is None else self.needed | kind._value_
        if not self._quiet and len(self.faults) < MAX_FAULTS:
            self.faults.append(Fault(path, cause, rule, kind))
        self._refused += 1
        if self._refused >= (MAX_FAULTS if self.needed is None else MAX_FLAWS):
            raise InvalidPayload(self.faults)
        return False


@cache
def _misspelt(spelling: str) -> Flaw:
    return Flaw(Rule.UNKNOWN_PROPERTY, f"unknown property; it is spelt '{spelling}'", Tolerance.LETTER_CASE)


@cache
def _empty(rule: Rule, is_null: bool) -> Flaw:
    return Flaw(rule, f"{'null' if is_null else 'empty'}; an absent property is left out", Tolerance.EMPTY_OPTIONALS)


def _refuses_empty(shape: shapes.Shape, value: JsonValue) -> Rule | None:
    """The rule that a false `value` breaks, if it is null or empty and the shape does not take it."""
    if isinstance(shape, shapes.Anything) or isinstance(value, int | float):
        return None
    if value is None:
        return Rule.TYPE
    match shape, value:
        case shapes.Text(), "":
            return Rule.VALUE if shape.fault_in("") else None
        case shapes.Choice() | shapes.Timestamp(), "":
            return Rule.VALUE
        case shapes.Array(), list():
            return Rule.ITEM_COUNT if shape.min_items else None
        case shapes.Record(), dict():
            return Rule.MISSING_PROPERTY if plan_of(shape.model).required else None
    return Rule.TYPE


def json_of(data: object) -> str:
    try:
        return json.dumps(_checked(data, ""))
    except InvalidPayload:
        raise
    except (ValueError, RecursionError) as error:
        raise InvalidPayload([Fault("", why_not_json(error), Rule.SYNTAX)]) from None


def _checked(value: object, path: str) -> object:
    match value:
        case float() if not math.isfinite(value):
            cause = "not a finite number"
        case None | str() | int() | float():
            return value
        case list() | tuple():
            return [_checked(item, f"{path}[{index}]") for index, item in enumerate(value)]
        case Mapping() if all(isinstance(key, str) for key in value):
            return {key: _checked(item, join(path, key)) for key, item in value.items()}
        case Mapping():
            cause = "the keys of a JSON object are strings"
        case _:
            cause = f"a {type(value).__name__} is not a JSON value"
    raise InvalidPayload([Fault(path, cause, Rule.SYNTAX)])
