"""A message of 2.0.1 as one of 2.1, or the reverse. Values are carried over as they are, and never parsed again."""

from collections.abc import Sequence
from datetime import UTC
from functools import cache
from typing import Any

from ocppj.model import shapes
from ocppj.model.base import M, Model, with_deviations
from ocppj.model.errors import Fault, InvalidPayload, Rule
from ocppj.model.reader import MAX_FAULTS, assemble, join, plan_of
from ocppj.model.reader.scalars import Flaw, Scalars, unknown_member
from ocppj.model.tolerance import Deviation, Tolerance
from ocppj.model.values import MAX_NESTING, WrittenFloat, to_plain

_VERSIONS = {"v201": "2.0.1", "v21": "2.1"}
_NOT_STATED = ""


def convert(message: Model, model: type[M]) -> M:
    """`message` as `model`, its namesake in the other version.

    Every 2.0.1 message converts, and `deviations` lists what 2.1 would not allow. A 2.1 message that 2.0.1 cannot carry
    raises `InvalidPayload`, which names each path.
    """
    if not isinstance(model, type):
        raise TypeError(f"the second argument is a class such as v21.HeartbeatRequest, not a {type(model).__name__}")
    (_, name), (version, wanted) = _origin(type(message)), _origin(model)
    if name != wanted:
        raise TypeError(f"a {name} does not convert to a {wanted}")
    if isinstance(message, model):
        return message
    conversion = _Conversion(version, message.deviations)
    converted = conversion.record(message, model, "")
    if conversion.faults:
        raise InvalidPayload(conversion.faults[:MAX_FAULTS])
    return with_deviations(converted, [*message.deviations, *conversion.deviations])


@cache
def _origin(model: type) -> tuple[str, str]:
    """The version and the name of the generated class that this is, or inherits."""
    for cls in model.__mro__:
        *_, package, kind, _ = ["", "", *cls.__module__.split(".")]
        if package in _VERSIONS and kind in ("messages", "datatypes"):
            return _VERSIONS[package], cls.__name__
    raise TypeError(f"{model.__name__} is not a model of OCPP 2.0.1 or 2.1, and only those are bridged")


class _Conversion:
    def __init__(self, version: str, known: Sequence[Deviation]) -> None:
        self.faults: list[Fault] = []
        self.deviations: list[Deviation] = []
        self._version = version
        self._is_up = version == "2.1"
        self._known = {(deviation.path, deviation.kind) for deviation in known}

    def record(self, given: Model, model: type[M], path: str) -> M:
        if not (given._follows_schema() and model._follows_schema()):  # a vendor's subclass of CustomData
            return model.from_json(given.to_json())
        sources, targets = shapes.properties_of(type(given)), shapes.properties_of(model)
        values: dict[str, object] = {}
        state = vars(given)
        for key, source in sources.items():
            value = state[source.name]
            if value is None and not given._is_null(source.name):
                continue
            if target := targets.get(key):
                values[target.name] = self._value(value, source.shape, target.shape, join(path, key))
            elif not (isinstance(source.shape, shapes.Choice) and value == _NOT_STATED):
                self._refuse(join(path, key), Flaw(Rule.UNKNOWN_PROPERTY, "no such property"))
        for key, target in targets.items():
            if target.required and target.name not in values:
                values[target.name] = self._missing(target.shape, join(path, key))
        return assemble(model, plan_of(model), values, None if given.model_extra is None else dict(given.model_extra))

    def _missing(self, shape: shapes.Shape, path: str) -> object:
        if self._is_up and isinstance(shape, shapes.Choice):
            self._let_through(path, None)
            return unknown_member(shape.enum, _NOT_STATED)
        self._refuse(path, Flaw(Rule.MISSING_PROPERTY, "required property is missing"))
        return None

    # Any: a value is of the type that its source shape says.
    def _value(self, value: Any, source: shapes.Shape, target: shapes.Shape, path: str) -> object:
        if isinstance(target, shapes.Record) and isinstance(source, shapes.Record) and issubclass(target.model, Model):
            return self.record(value, target.model, path)
        if isinstance(target, shapes.Array) and isinstance(source, shapes.Array):
            if not _holds(target, len(value)) and _holds(source, len(value)):
                self._misfit(path, Flaw(Rule.ITEM_COUNT, f"{len(value)} items do not fit", Tolerance.ARRAYS), value)
            items = enumerate(value)
            return tuple([self._value(item, source.item, target.item, f"{path}[{index}]") for index, item in items])
        if source == target or (
            type(source) is type(target) and isinstance(source, shapes.Timestamp | shapes.Anything)
        ):
            return value
        converted, flaws = _judged(value, target)
        if flaws and not _judged(value, source)[1]:  # a value that was tolerated there stays so
            self._misfit(path, flaws[0], value)
        return converted if converted == value else value  # never rounded or respelt

    def _misfit(self, path: str, flaw: Flaw, value: object) -> None:
        if self._is_up:
            self._let_through(path, value)
        elif (path, flaw.mended_by) not in self._known:  # a tolerance for some other fault there does not excuse it
            self._refuse(path, flaw)

    def _let_through(self, path: str, value: object) -> None:
        if (path, Tolerance.NONE) not in self._known:
            self.deviations.append(Deviation(path, Tolerance.NONE, to_plain(value)))

    def _refuse(self, path: str, flaw: Flaw) -> None:
        self.faults.append(Fault(path, f"{flaw.cause} in OCPP {self._version}", flaw.rule))


def _holds(shape: shapes.Array, count: int) -> bool:
    return shape.min_items <= count and (shape.max_items is None or count <= shape.max_items)


def _judged(value: object, shape: shapes.Shape) -> tuple[object, list[Flaw]]:
    scalars = Scalars(UTC, MAX_NESTING)
    converted = scalars.read(WrittenFloat(repr(value)) if isinstance(value, float) else to_plain(value), shape)
    if isinstance(shape, shapes.Choice) and converted != value:
        converted = unknown_member(shape.enum, str(value))
    return converted, scalars.flaws
