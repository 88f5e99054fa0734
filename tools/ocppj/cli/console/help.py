"""`help`: what can be typed, and what the bindings say about an action, a field or a setting.

Python drops a field's docstring, so it is read from the bindings' source.
"""

import ast
import inspect
import re
import shutil
import sys
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import TypeAlias

from ocppj.cli.bindings import load_settings
from ocppj.cli.console.requests import CommandError, FieldPath, commands_of, first_item, follow, spelt
from ocppj.cli.terminal import say
from ocppj.model import kinds, shapes
from ocppj.model.errors import did_you_mean, quote
from ocppj.model.settings import BaseKey, BaseVariable
from ocppj.model.version import Action, Version

_WIRE_NOTE = re.compile(r"^`\w+`: .*|`\w+` on the wire\.$|^Sent by .* as the .*", re.MULTILINE)
"""The generator's closing line. The console shows the same facts in its own way."""


def class_docstring(cls: type) -> str:
    return _plain(cls.__doc__ or "")


def attribute_docstring(cls: type, name: str) -> str:
    """The docstring of a field or of an enum's member, or an empty text."""
    found = (module_docstrings(owner.__module__).get(f"{owner.__name__}.{name}") for owner in cls.__mro__)
    return next(filter(None, found), "")


@cache
def module_docstrings(module: str) -> dict[str, str]:
    """By `NAME`, or by `Class.name`. It is empty where the source is not installed."""
    if module.partition(".")[0] in ("pydantic", *sys.stdlib_module_names) or module not in sys.modules:
        return {}
    try:
        body = ast.parse(inspect.getsource(sys.modules[module])).body
    except (OSError, TypeError):
        return {}
    found = _in_body(body, "")
    for statement in body:
        if isinstance(statement, ast.ClassDef):
            found |= _in_body(statement.body, f"{statement.name}.")
    return found


def _in_body(body: list[ast.stmt], prefix: str) -> dict[str, str]:
    found = {}
    for pair in pairwise(body):
        match pair:
            case (
                ast.AnnAssign(target=ast.Name(id=name)) | ast.Assign(targets=[ast.Name(id=name)]),
                ast.Expr(value=ast.Constant(value=str(text))),
            ):
                found[prefix + name] = _plain(text)
    return found


def _plain(docstring: str) -> str:
    return " ".join(_WIRE_NOTE.sub("", inspect.cleandoc(docstring)).replace("`", "").split())


_LIST = kinds.list_of().name


@dataclass(frozen=True, slots=True)
class Setting:
    """A configuration key or a variable that a version's bindings know."""

    name: str
    component: str | None
    """None for a 1.6 key. It is empty for a variable that any component may have."""
    instance: str | None
    kind: str
    options: tuple[str, ...]
    """The values that the standard names: for the whole value, or for each member if it is a list."""
    can_be_read: bool
    can_be_written: bool
    _module: str
    _attribute: str

    @property
    def label(self) -> str:
        name = f"{self.component}.{self.name}" if self.component else self.name
        return f"{name}[{self.instance}]" if self.instance else name

    @property
    def is_list(self) -> bool:
        return self.kind == _LIST

    @property
    def description(self) -> str:
        return module_docstrings(self._module).get(self._attribute, "")


@cache
def settings_of(version: Version) -> list[Setting]:
    module = load_settings(version)
    if module is None:
        return []
    members = dict(vars(module))
    for name, component in vars(module).items():
        if isinstance(component, type) and component.__module__ == module.__name__:
            members |= {f"{name}.{attribute}": member for attribute, member in vars(component).items()}
    return [
        Setting(
            member.name,
            getattr(member, "component", None),
            getattr(member, "instance", None),
            member.kind.name,
            tuple(map(str, member.kind.options)),
            hasattr(member, "read"),
            hasattr(member, "change") or hasattr(member, "set"),
            module.__name__,
            attribute,
        )
        for attribute, member in members.items()
        if isinstance(member, BaseKey | BaseVariable)
    ]


HelpLine: TypeAlias = tuple[int, str, str | None]
"""An indent, a text and a colour."""

OVERVIEW = """\
STATION ACTION field=value ...   Send a request, as in: CP1 Reset type=Soft
STATION ACTION {JSON}            Send a request with this payload
stations                         List the stations that are connected
help STATION                     List the actions for that station
help ACTION [FIELD]              Explain the fields of an action
help KEY                         Explain a configuration key or a variable
sleep SECONDS                    Pause a script
quit                             Stop the server

A nested field has a dotted path, as in evse.id=1. After help, a station or a
version such as 1.6 chooses the version to explain."""


def show_help(versions: Sequence[Version], topic: Sequence[str]) -> None:
    """`topic` is empty for a list of actions. The versions that have the topic are shown one after another."""
    if len(topic) > 2:
        raise CommandError("expected: help ACTION FIELD, with dots between the parts of a nested field")
    sections, errors = [], []
    for version in versions:
        try:
            sections.append(list(_about(version, *topic) if topic else _actions(version)))
        except CommandError as error:
            errors.append(error)
    if not any(sections):
        raise errors[0] if errors else _unknown(topic[0], versions)
    width = min(max(shutil.get_terminal_size().columns - 1, 40), 110)
    for number, section in enumerate(filter(None, sections)):
        if number:
            say()
        for indent, text, colour in section:
            wrapper = textwrap.TextWrapper(width, " " * indent, " " * max(indent, 2), break_long_words=False)
            for line in wrapper.wrap(text):
                say(line, colour)


def topics_of(version: Version) -> list[str]:
    return [*commands_of(version), *(setting.label for setting in settings_of(version))]


def _unknown(name: str, versions: Sequence[Version]) -> CommandError:
    hint = did_you_mean(name, (topic for version in versions for topic in topics_of(version)))
    names = " or ".join(version.name for version in versions)
    return CommandError(f"OCPP {names} has no action, key or variable {quote(name)}{hint}")


def _actions(version: Version) -> Iterator[HelpLine]:
    yield 0, f"Actions in OCPP {version.name}", "cyan"
    yield 2, ", ".join(commands_of(version)), None


def _about(version: Version, name: str, path: str = "") -> Iterator[HelpLine]:
    if action := version.actions.get(spelt(name, version.actions) or ""):
        yield from _action(version, action, path)
        return
    for setting in settings_of(version):
        if name.lower() in (setting.name.lower(), setting.label.lower().partition("[")[0], setting.label.lower()):
            access = ", write-only" * (not setting.can_be_read) + ", read-only" * (not setting.can_be_written)
            yield 0, f"{setting.label} in OCPP {version.name}: {setting.kind}{access}", "cyan"
            yield 2, setting.description, None
            if setting.options and setting.kind != kinds.BOOLEAN.name:
                yield 2, f"{'Members' if setting.is_list else 'Options'}: {', '.join(setting.options)}", None


def _action(version: Version, action: Action, path: str) -> Iterator[HelpLine]:
    place = follow(action.request, path)
    while place.steps and not isinstance(first_item(place).shape, shapes.Record):  # a plain field is shown by itself
        parent = follow(action.request, ".".join(map(str, place.steps[:-1])))
        if isinstance(parent.shape, shapes.Record):
            yield 0, f"{action.name} in OCPP {version.name}", "cyan"
            yield from _fields(action, parent, only=str(place.steps[-1]))
            return
        place = parent
    place = first_item(place)
    sender = "" if action.is_sent_by("csms") else ", which only a station sends"
    yield 0, f"{action.name} in OCPP {version.name}{sender}", "cyan"
    yield from _fields(action, place)


def _fields(action: Action, place: FieldPath, only: str | None = None) -> Iterator[HelpLine]:
    if not isinstance(place.shape, shapes.Record):
        return
    model = place.shape.model
    if only is None:
        yield 2, class_docstring(model), None
    prefix = "".join(f"{step}." for step in place.steps if isinstance(step, str))
    for name, field in fields_in_order(place.shape):
        if only not in (None, name):
            continue
        yield 2, f"{prefix}{name}: {summary(field)}", "green"
        yield 6, attribute_docstring(model, field.name), None
        match first_item(FieldPath((), field.shape)).shape:
            case shapes.Choice(enum):
                for member in enum:
                    if text := attribute_docstring(enum, member.name):
                        yield 6, f"{member.value}: {text}", None
            case shapes.Record() if name != "customData":
                yield 6, f"See: help {action.name} {prefix}{name}", None


def fields_in_order(record: shapes.Record) -> list[tuple[str, shapes.Property]]:
    """The required ones first, and last the `customData` that every 2.x object has."""
    fields = shapes.properties_of(record.model).items()
    return sorted(fields, key=lambda each: (not each[1].required, each[0] == "customData"))


def summary(field: shapes.Property) -> str:
    return f"{'required' if field.required else 'optional'}, {_type(field.shape)}"


def _type(shape: shapes.Shape) -> str:
    match shape:
        case shapes.Text():
            kind = "a URI" if shape.is_uri else "text"
            return kind if shape.max_length is None else f"{kind} of at most {shape.max_length} characters"
        case shapes.Integer():
            return "an integer" + _bounds(shape.minimum, shape.maximum)
        case shapes.Number():
            steps = f", in steps of {shape.step}" if shape.step else ""
            return "a number" + _bounds(shape.minimum, shape.maximum) + steps
        case shapes.Boolean():
            return "true or false"
        case shapes.Choice():
            return f"one of {', '.join(shape.enum)}"
        case shapes.Timestamp():
            return "a date-time"
        case shapes.Array():
            most = f" of at most {shape.max_items}" if shape.max_items else ""
            return f"a list{most}, each {_type(shape.item)}"
        case shapes.Record():
            return "an object"
    return "any JSON value"


def _bounds(least: float | None, most: float | None) -> str:
    return ("" if least is None else f" from {least}") + ("" if most is None else f" up to {most}")
