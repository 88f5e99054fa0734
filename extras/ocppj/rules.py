"""The rules that only the text of the standard states, and which a message that is valid by its schema can break.

They are a table, in `schemas/rules/`, whose README explains the columns. This module applies it.
"""

import re
import sys
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, Final, TypeAlias

from ocppj.model.base import Model
from ocppj.model.errors import Fault, InvalidPayload, Rule
from ocppj.model.shapes import Array, Integer, Number, Record, Shape, properties_of
from ocppj.model.version import Version
from ocppj.session.hooks import Call, Proceed
from ocppj.session.record import PeerLog

__all__ = ["Violation", "enforce", "violations"]

_MAX_REPORTED: Final = 20


@dataclass(frozen=True, slots=True)
class Violation:
    """One place where a message breaks one rule. It holds none of the message's values, so it is safe to log."""

    path: str
    """Where in the payload, in wire names: `chargingProfile.chargingSchedule[0].startSchedule`."""
    cause: str
    """What the rule asks for."""
    source: str
    """The requirement, section or erratum of the message's version that states the rule, such as `K01.FR.03`."""

    def __str__(self) -> str:
        return f"{self.path}: {self.cause} ({self.source})"


def violations(message: Model) -> list[Violation]:
    """The rules that a message breaks. This does no I/O, and takes time linear in the size of the message.

    Where the text contradicts itself, a message passes: in 1.6, a TxProfile without a `transactionId` does, and so does
    a TriggerMessage for connector 0. The number of decimals in a time is not checked, since a model does not keep it.

    Args:
        message: A request or a response of any version, in any bindings, also one that a tolerance let through.
            A part of a message is held to the rules of its own type. A vendor's typed message breaks none.

    Returns:
        One violation for each rule and each place that breaks it, outer objects first. Empty if there is none.

    Raises:
        TypeError: It is not a model from a package of bindings.
    """
    origin = _origin(type(message))
    return [] if origin is None else list(_walk(message, "", origin, frozenset()))


async def enforce(call: Call, proceed: Proceed) -> Model | None:
    """A middleware for any role, which keeps our own requests from breaking a rule.

    A response of ours and anything from the peer passes, and its violations are logged as a warning.

    Args:
        call: The request, and where it is going.
        proceed: What passes it on.

    Returns:
        The response, unchanged.

    Raises:
        InvalidPayload: A request of ours breaks a rule. Nothing was sent.
    """
    is_ours = call.direction == "outgoing"
    found = violations(call.request)
    if found and is_ours:
        faults = [Fault(each.path, f"{each.cause} ({each.source})", Rule.VALUE) for each in found[:_MAX_REPORTED]]
        raise InvalidPayload(faults)
    _log(call, f"its {call.action}", found)
    response = await proceed(call.request)
    if isinstance(response, Model):  # anything else is for the session to refuse
        _log(call, f"{'its' if is_ours else 'our'} response to {call.action}", violations(response))
    return response


def _log(call: Call, what: str, found: list[Violation]) -> None:
    if found:
        shown = "; ".join(map(str, found[:_MAX_REPORTED]))
        _log_of(call.identity, found[0].cause).warning("%s breaks a rule of the standard: %s", what, shown)


@lru_cache(maxsize=2**14)
def _log_of(identity: str, cause: str) -> PeerLog:
    """Each cause has an allowance of its own, so that a station's habitual fault does not hide a rare one."""
    return PeerLog(identity)


# Reading a message by wire names.

# Any: a field's value, or a rule's argument. Patched bindings may give a field any type, so each check looks first.
_Found: TypeAlias = list[tuple[str, Any]]
"""Paths with their values. An absent field has the value None."""


def _find(part: Model, at: str, path: str) -> _Found:
    """The fields that a dotted path leads to, through every list on the way. None lies under an absent object."""
    name, _, rest = path.partition(".")
    field = properties_of(type(part)).get(name)
    if field is None:
        return []
    found = [(_under(at, name), vars(part).get(field.name))]
    return [each for where, item in _each(found, Model) for each in _find(item, where, rest)] if rest else found


def _under(at: str, name: str) -> str:
    return f"{at}.{name}" if at else name


def _each(found: _Found, kind: type | tuple[type, ...]) -> _Found:
    """The values of one type, with the items of a list in its place."""
    items: _Found = []
    for where, value in found:
        if isinstance(value, list | tuple):
            items += [(f"{where}[{index}]", item) for index, item in enumerate(value) if isinstance(item, kind)]
        elif value is not None and isinstance(value, kind):
            items.append((where, value))
    return items


def _numbers(found: _Found) -> _Found:
    return _each(found, (int, float))


def _present(found: _Found) -> list[str]:
    return [where for where, value in found if value is not None]


def _value(part: Model, path: str, default: object = None) -> Any:
    return next((value for _, value in _find(part, "", path) if value is not None), default)


def _folded(value: object) -> object:
    """Identifiers are compared without regard to case."""
    return value.lower() if isinstance(value, str) else value


# The checks. Each gives the paths that break its rule.


def _repeated(found: Iterable[tuple[str, object]]) -> Iterator[str]:
    seen = set()
    for where, key in found:
        if key in seen:
            yield where
        seen.add(key)


def _key(part: Model, defaults: Mapping[str, object]) -> object:
    return tuple(repr(_folded(_value(part, path, default))) for path, default in defaults.items())


def _lengths(found: _Found) -> _Found:
    return [(where, len(value)) for where, value in found if isinstance(value, list | tuple)]


_KINDS: Final[Mapping[str, Callable[[_Found, Any], Iterable[str]]]] = {
    "required": lambda found, _: (where for where, value in found if value is None),
    "forbidden": lambda found, _: _present(found),
    "at_most_one": lambda found, _: _present(found)[1:],
    "min": lambda found, bound: (where for where, value in _numbers(found) if value < bound),
    "max": lambda found, bound: (where for where, value in _numbers(found) if value > bound),
    "decimals": lambda found, most: (where for where, value in _numbers(found) if round(value, most) != value),
    "among": lambda found, values: (where for where, value in _each(found, object) if value not in values),
    "not_among": lambda found, values: (where for where, value in _each(found, object) if value in values),
    "pattern": lambda found, pattern: (
        where for where, text in _each(found, str) if not re.fullmatch(pattern, text, re.ASCII | re.DOTALL)
    ),
    "min_items": lambda found, bound: (where for where, length in _lengths(found) if length < bound),
    "max_items": lambda found, bound: (where for where, length in _lengths(found) if length > bound),
    "first": lambda found, first: (where for where, value in _numbers(found)[:1] if value != first),
    "increasing": lambda found, _: (where for (_, a), (where, b) in pairwise(_numbers(found)) if b <= a),
    "unique": lambda found, _: _repeated((where, text.lower()) for where, text in _each(found, str)),
    "unique_by": lambda found, keys: _repeated((where, _key(item, keys)) for where, item in _each(found, Model)),
}


def _setpoint_within_limits(period: Model, at: str, found: _Found) -> Iterator[str]:
    for where, setpoint in _numbers(found):
        phase = where.rpartition("setpoint")[2]
        above = [limit for _, limit in _numbers(_find(period, at, f"limit{phase}")) if setpoint > limit]
        below = [limit for _, limit in _numbers(_find(period, at, f"dischargeLimit{phase}")) if setpoint < limit]
        if above or below:
            yield where


def _the_control_of_its_type(request: Model, at: str, found: _Found) -> Iterator[str]:
    kind = str(_value(request, "controlType")).lower().removesuffix("s")  # the type Gradients has the field gradient
    own = next((where for where, _ in found if where.lower() == kind), "curve")
    return (where for where, value in found if (value is None) == (where == own))


def _not_after_the_event(request: Model, at: str, found: _Found) -> Iterator[str]:
    """The requirement is only for an event with several meter values."""
    times, event = _each(found, datetime), _value(request, "timestamp")
    return (where for where, time in times if len(times) > 1 and isinstance(event, datetime) and time > event)


_SERIES: Final = dict.fromkeys(("phase", "unit", "unitOfMeasure.unit", "unitOfMeasure.multiplier")) | {
    "measurand": "Energy.Active.Import.Register",
    "location": "Outlet",
}


def _registers_rise(request: Model, at: str, found: _Found) -> Iterator[str]:
    """Each sample is compared with the one before it of the same register. A signed one may hold no number."""
    last: dict[object, tuple[datetime, float]] = {}
    for group_at, group in _each(found, Model):
        time = _value(group, "timestamp")
        for where, sample in _each(_find(group, group_at, "sampledValue"), Model):
            is_signed = _value(sample, "format", "Raw") != "Raw" or _value(sample, "signedMeterValue")
            is_register = str(_value(sample, "measurand", _SERIES["measurand"])).endswith(".Register")
            if is_signed or not is_register or not isinstance(time, datetime):
                continue
            try:
                value = float(str(_value(sample, "value")))
            except ValueError:
                continue
            series = _key(sample, _SERIES)
            then, before = last.get(series, (time, value))
            if (time > then and value < before) or (time < then and value > before):
                yield f"{where}.value"
            last[series] = time, value


_FUNCTIONS: Final[Mapping[str, Callable[[Model, str, _Found], Iterable[str]]]] = {
    "setpoint_within_limits": _setpoint_within_limits,
    "the_control_of_its_type": _the_control_of_its_type,
    "not_after_the_event": _not_after_the_event,
    "registers_rise": _registers_rise,
}


# Applying the table.

_TableRow: TypeAlias = Mapping[str, Any]


def _read_table() -> list[_TableRow]:
    """A wheel has the folder `schemas` inside the generator's package, and a checkout has it at the top."""
    here = Path(__file__).parent
    folder = next(path for path in (here / "codegen/schemas/rules", here.parents[1] / "schemas/rules") if path.is_dir())
    files = sorted(folder.glob("*.toml"))
    return [row for file in files for row in tomllib.loads(file.read_text(encoding="utf-8")).values()]


_TABLE: Final = _read_table()


@dataclass(frozen=True, slots=True)
class _Origin:
    """What the class of a message says about it."""

    version: str
    is_from_csms: bool


@cache
def _origin(kind: type) -> _Origin | None:
    """From the `VERSION` of the package that the class is in. None for a vendor's, which that does not export."""
    for base in kind.__mro__ if issubclass(kind, Model) else ():
        name = base.__module__.rpartition(".")[0]
        while name and not isinstance(getattr(sys.modules.get(name), "VERSION", None), Version):
            name = name.rpartition(".")[0]
        package = sys.modules.get(name)
        if package and getattr(package, base.__name__, None) is base:
            version: Version = package.VERSION
            sent = [each.request for each in version.actions.values() if each.sender == "csms"]
            answers = [each.response for each in version.actions.values() if each.sender == "station"]
            return _Origin(version.name, base in sent or base in answers)
        if package and base.__module__.startswith(f"{name}.vendors."):
            return None
    raise TypeError(f"expected an OCPP request or response, got a {kind.__name__}")


@dataclass(frozen=True, slots=True)
class _Plan:
    """What there is to do for each object of one class."""

    names: frozenset[str]
    """The class's own name, and those of the classes that it is derived from."""
    rules: list[tuple[_TableRow, list[str], str]]
    """Each with the paths of its fields, and its source."""
    parts: list[str]
    """The fields that hold objects."""


@cache
def _plan(kind: type[Model], origin: _Origin) -> _Plan:
    names = frozenset(base.__name__ for base in kind.__mro__)
    shapes = {name: _item(field.shape) for name, field in properties_of(kind).items()}
    rules = []
    for row in _TABLE:
        source = row["source"].get(origin.version) or row["source"].get(f"{origin.version[0]}.x")
        paths = [path for owner, path in (field.split(".", 1) for field in row.get("fields", ())) if owner in names]
        if "every" in row:
            paths = [name for name, shape in shapes.items() if isinstance(shape, _PRIMITIVES[row["every"]])]
        if source and paths and (origin.is_from_csms or not row.get("from_csms")):
            rules.append((row, paths, source))
    parts = [name for name, shape in shapes.items() if isinstance(shape, Record) and not shape.is_open]
    return _Plan(names, rules, parts)


_PRIMITIVES: Final = {"integer": Integer, "decimal": Number}


def _item(shape: Shape) -> Shape:
    return shape.item if isinstance(shape, Array) else shape


def _walk(part: Model, at: str, origin: _Origin, outer: frozenset[str]) -> Iterator[Violation]:
    plan = _plan(type(part), origin)
    for row, paths, source in plan.rules:
        if _applies(row, part, outer):
            for where in _broken(row, part, at, paths):
                yield Violation(where, row["cause"], source)
    for name in plan.parts:
        for where, item in _each(_find(part, at, name), Model):
            yield from _walk(item, where, origin, outer | plan.names)


def _applies(row: _TableRow, part: Model, outer: frozenset[str]) -> bool:
    return (
        ("inside" not in row or not outer.isdisjoint(row["inside"]))
        and all(_holds(part, path, values) for path, values in row.get("when", {}).items())
        and not any(_holds(part, path, values) for path, values in row.get("unless", {}).items())
    )


def _holds(part: Model, path: str, values: list[object]) -> bool:
    wanted = list(map(_folded, values))
    return any(
        "absent" in values if value is None else "present" in values or _folded(value) in wanted
        for _, value in _find(part, "", path)
    )


def _broken(row: _TableRow, part: Model, at: str, paths: list[str]) -> Iterator[str]:
    found = [each for path in paths for each in _find(part, at, path)]
    for column, argument in row.items():
        if column in _KINDS:
            yield from _KINDS[column](found, argument)
    if "at_least_one" in row and not _present(found):
        yield _under(at, paths[0])
    if "function" in row:
        yield from _FUNCTIONS[row["function"]](part, at, found)
