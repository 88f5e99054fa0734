"""The configuration keys and the variables that a version's bindings know."""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from ocppj.cli.bindings import load_settings
from ocppj.cli.console import docstrings
from ocppj.model import kinds
from ocppj.model.settings import BaseKey, BaseVariable
from ocppj.model.version import Version

_OPTION, _LIST = kinds.one_of().name, kinds.list_of().name


@dataclass(frozen=True, slots=True)
class Setting:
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
        return docstrings.in_module(self._module).get(self._attribute, "")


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
            _options_of(member.kind),
            hasattr(member, "read"),
            hasattr(member, "change") or hasattr(member, "set"),
            module.__name__,
            attribute,
        )
        for attribute, member in members.items()
        if isinstance(member, BaseKey | BaseVariable)
    ]


def _options_of(kind: kinds.Kind[object, Any]) -> tuple[str, ...]:  # Any: nothing is written here
    """A kind has its options only in the table that its parser holds."""
    if kind.name == kinds.BOOLEAN.name:
        return "true", "false"
    if kind.name not in (_OPTION, _LIST):
        return ()
    cells = getattr(kind.parse, "__closure__", None) or ()
    held = kind.parse.args if isinstance(kind.parse, partial) else [cell.cell_contents for cell in cells]
    return tuple(str(option) for table in held if isinstance(table, dict) for option in table.values())
