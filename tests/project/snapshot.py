"""The public API as text. `python -m tests.project.snapshot` writes it to tests/project/api/."""

import dataclasses
import inspect
import re
from enum import Enum
from importlib import import_module
from pathlib import Path

from typer.main import get_command

from docs.site.reference import MODULES
from ocppj import Model
from ocppj.cli.app import app
from ocppj.model import Action, Context, CsmsPeer, Extension, StationPeer
from ocppj.model.errors import Fault
from ocppj.model.settings import BaseKey, BaseVariable

FOLDER = Path(__file__).with_name("api")
RUNTIME = ["ocppj", *(f"ocppj.{name}" for name in MODULES)]
REACHABLE = [Action, Context, CsmsPeer, Extension, Fault, StationPeer]
"""Not exported, but a user's program is handed these."""


def parameters(function):
    signature = inspect.signature(function)
    plain = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
    return re.sub(r"<[\w.]+ object at \w+>|<function .*?>", "...", str(inspect.Signature(plain)))


def members(cls):
    """Its own, and those of its bases that are not exported."""
    hidden = [base for base in cls.__mro__[1:] if base.__name__.startswith("_") or base in (BaseKey, BaseVariable)]
    for name, member in {name: member for each in [*hidden, cls] for name, member in vars(each).items()}.items():
        member = member.__func__ if isinstance(member, classmethod) else member
        if inspect.isfunction(member) and member.__module__.startswith("ocppj"):
            if not name.startswith(("_", "model_")):
                yield f".{name}{parameters(member)}{' async' * inspect.iscoroutinefunction(member)}"
        elif isinstance(member, BaseVariable):
            yield f".{name}"
        elif isinstance(member, property) and not name.startswith("_"):
            yield f".{name}{' settable' * bool(member.fset)}"
    if dataclasses.is_dataclass(cls):
        yield from (f".{field.name}" for field in dataclasses.fields(cls))
    elif getattr(vars(cls).get("__init__"), "__module__", "").startswith("ocppj"):
        yield from (f".{name}" for name in re.findall(r"self\.([a-z]\w*)(?::.*)? = ", inspect.getsource(cls.__init__)))


def describe(value, *, is_exported=True):
    if not isinstance(value, type):
        return [parameters(value) if inspect.isfunction(value) else ""]
    if issubclass(value, Enum):
        return [f".{name}" for name in value.__members__]
    lines = sorted(members(value))
    if issubclass(value, Model):
        fields = (f"{name}{'' if field.is_required() else '?'}" for name, field in value.model_fields.items())
        return [f"({', '.join(fields)})", *lines]
    if issubclass(value, Exception):
        lines.insert(0, f" is {', '.join(base.__name__ for base in value.__bases__)}")
    if is_exported and getattr(vars(value).get("__init__"), "__module__", "").startswith("ocppj"):
        lines.insert(0, parameters(value.__init__))
    return lines or [""]


def exports(name):
    module = import_module(name)
    return [f"{name}.{export}{line}" for export in module.__all__ for line in describe(getattr(module, export))]


def commands():
    for name, command in get_command(app).commands.items():
        yield from (f"ocppj {name} {'/'.join(parameter.opts)}" for parameter in command.params)
        yield f"ocppj {name}"


def snapshots():
    runtime = [line for name in RUNTIME for line in exports(name)]
    runtime += [f"{cls.__name__}{line}" for cls in REACHABLE for line in describe(cls, is_exported=False)]
    bindings = {name: exports(f"ocppj.{name}") for name in ("v16", "v201", "v21")}
    for name, lines in bindings.items():
        for module in ("keys" if name == "v16" else "variables", "vocabulary"):
            lines += exports(f"ocppj.{name}.{module}")
    bindings["v16"] += exports("ocppj.v16.vendors.iso15118pnc")
    return {"runtime": runtime, "commands": sorted(commands()), **bindings}


if __name__ == "__main__":
    for name, lines in snapshots().items():
        (FOLDER / f"{name}.txt").write_text("".join(f"{line}\n" for line in lines))
