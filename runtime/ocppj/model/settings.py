"""What a 1.6 configuration key and a 2.x variable have in common. Each package of bindings adds its message types."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Generic, Self, TypeAlias

from ocppj.model.errors import Fault, InvalidPayload, Rule, quote
from ocppj.model.kinds import TEXT, Kind, Read, Written
from ocppj.model.secrets import is_secret

# Any: these are models of the bindings, which this layer cannot name. The classes there declare their types.
_Generated: TypeAlias = Any


def _read(kind: Kind[Read, Any], name: str, text: str | None) -> Read | None:
    if text is None or not (text.strip() or kind.has_empty_value):
        return None
    try:
        return kind.parse(text)
    except ValueError:
        shown = "its value" if is_secret("value", {"key": name}) else quote(text)
        raise InvalidPayload([Fault(name, f"{shown} is not {kind.name}", Rule.VALUE)]) from None


def _write(kind: Kind[object, Written], name: str, value: Written) -> str:
    try:
        return kind.write(value)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None


def _folded(name: str | None) -> str:
    return (name or "").strip().lower()


class _KeyOrVariable:
    name: str
    kind: object

    @property
    def is_readable(self) -> bool:
        """Whether a station gives its value out. It is false for a secret.

        That is a write-only one, or a text with a name such as `VpnPassword`, even if it has `read`.
        """
        return hasattr(self, "read") and not (self.kind is TEXT and is_secret(self.name, {}))

    @property
    def is_writable(self) -> bool:
        """Whether a CSMS may change it. `isinstance` cannot tell: a class that does both inherits the read-only one."""
        return hasattr(self, "change") or hasattr(self, "set")


@dataclass(frozen=True)
class BaseKey(_KeyOrVariable, Generic[Read, Written]):
    """The base of the bindings' classes for a 1.6 configuration key."""

    name: str
    kind: Kind[Read, Written]
    _: KW_ONLY
    unit: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.kind, Kind):
            raise TypeError("the second argument is a kind, such as INTEGER or list_of()")

    def _value_in(self, entries: Iterable[_Generated] | None) -> Read | None:
        texts = (entry.value for entry in entries or () if _folded(entry.key) == _folded(self.name))
        return _read(self.kind, self.name, next(texts, None))

    def _text_of(self, value: Written) -> str:
        return _write(self.kind, self.name, value)


@dataclass(frozen=True)
class BaseVariable(_KeyOrVariable, Generic[Read, Written]):
    """The base of the bindings' classes for a 2.x variable."""

    component: str
    name: str
    kind: Kind[Read, Written]
    _: KW_ONLY
    instance: str | None = None
    component_instance: str | None = None
    evse: int | None = None
    connector: int | None = None
    attribute: str | None = None
    """None for Actual."""
    also: tuple[str, str | None] | None = None
    """Another name and instance under which stations report it."""
    unit: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.kind, Kind):
            raise TypeError("the third argument is a kind, such as INTEGER or list_of()")
        if self.connector is not None and self.evse is None:
            raise ValueError("a connector is numbered within its EVSE: give evse too")

    def _at(self, **place: Any) -> Self:
        return replace(self, **{name: value for name, value in place.items() if value is not None})

    def _address(self) -> dict[str, object]:
        """The fields that GetVariableData and SetVariableData share."""
        if not self.component:
            raise ValueError(f"{self.name} can be of any component: say which with at(component=...)")
        evse = None if self.evse is None else {"id": self.evse, "connector_id": self.connector}
        return {
            "component": {"name": self.component, "instance": self.component_instance, "evse": evse},
            "variable": {"name": self.name, "instance": self.instance},
            "attribute_type": self.attribute,
        }

    def _text_of(self, value: Written) -> str:
        return _write(self.kind, self._label, value)

    def _value_in(self, message: _Generated) -> Read | None:
        is_report = hasattr(message, "report_data")
        return self._report_in(message.report_data) if is_report else self._result_in(message.get_variable_result)

    def _result_in(self, results: Iterable[_Generated]) -> Read | None:
        accepted = (each for each in self._about(results) if each.attribute_status == "Accepted")
        texts = (each.attribute_value for each in accepted if self._has_attribute(each.attribute_type))
        return _read(self.kind, self._label, next(texts, None))

    def _report_in(self, entries: Iterable[_Generated] | None) -> Read | None:
        attributes = (each for entry in self._about(entries or ()) for each in entry.variable_attribute)
        texts = (each.value for each in attributes if self._has_attribute(each.type))
        return _read(self.kind, self._label, next(texts, None))

    def _characteristics_in(self, report: _Generated) -> _Generated:
        found = (entry.variable_characteristics for entry in self._about(report.report_data or ()))
        return next(filter(None, found), None)

    @property
    def _label(self) -> str:
        return f"{self.component}.{self.name}" + (f"[{self.instance}]" if self.instance else "")

    def _has_attribute(self, attribute: str | None) -> bool:
        return (attribute or "Actual") == (self.attribute or "Actual")

    def _about(self, entries: Iterable[_Generated]) -> list[_Generated]:
        """An EVSE or a connector is known by its number, so an instance that the station gives it is only a label."""
        found = [entry for entry in entries if self._is_about(entry)]
        exact = [entry for entry in found if _folded(entry.component.instance) == _folded(self.component_instance)]
        number = {"evse": self.evse, "connector": self.connector}.get(_folded(self.component))
        return exact or (found if number is not None and self.component_instance is None else [])

    def _is_about(self, entry: _Generated) -> bool:
        component, variable = entry.component, entry.variable
        place = (component.evse.id, component.evse.connector_id) if component.evse else (None, None)
        names = [(self.name, self.instance), *filter(None, [self.also])]
        return (
            place == (self.evse, self.connector)
            and _folded(component.name) == _folded(self.component)
            and any((_folded(variable.name), _folded(variable.instance)) == tuple(map(_folded, each)) for each in names)
        )
