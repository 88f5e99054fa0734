"""The configuration keys and the variables that a version's bindings know."""

from dataclasses import dataclass
from functools import cache

from ocppj.cli.bindings import load_settings
from ocppj.cli.console import docstrings
from ocppj.model import kinds
from ocppj.model.settings import BaseKey, BaseVariable
from ocppj.model.version import Version

_LIST = kinds.list_of().name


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
        return docstrings.module_docstrings(self._module).get(self._attribute, "")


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
