"""Handler classes to fill in, for any package of bindings."""

import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from inspect import getdoc
from types import ModuleType

from ocppj.codegen.docstrings import ARGUMENTS
from ocppj.codegen.documents import GeneratorError
from ocppj.codegen.rendering import formatted, render
from ocppj.model.errors import did_you_mean
from ocppj.model.handlers import BINDINGS, CsmsHandler, StationHandler
from ocppj.model.version import Role


@dataclass(frozen=True)
class _Method:
    action: str
    home: str
    """The name under which the stub imports the module of its protocol and its messages."""
    protocol: str
    name: str
    request: str
    response: str | None
    summary: str
    is_for_role: bool


def stubs(packages: Sequence[ModuleType], role: Role, names: Sequence[str] = ()) -> str:
    """The source of a class for each version, which handles the named actions, or all that the role can."""
    imports: list[str] = []
    methods = {package: _methods(package, role, imports, len(packages) > 1) for package in packages}
    every = [method for found in methods.values() for method in found]
    for name in names:
        if not any(method.action == name for method in every):
            versions = " or ".join(package.VERSION.name for package in packages)
            raise GeneratorError(
                f"OCPP {versions} has no action {name!r}{did_you_mean(name, (m.action for m in every))}"
            )
        if not any(method.action == name and method.is_for_role for method in every):
            raise GeneratorError(f"the {role} sends {name} and does not handle it")
    classes = []
    for package, found in methods.items():
        order = dict.fromkeys(names or (method.action for method in found))
        chosen = [method for name in order for method in found if method.action == name and method.is_for_role]
        short = package.__name__.rpartition(".")[2]
        if chosen:
            classes.append((short[1:] if len(packages) > 1 else "", short, package.VERSION.name, chosen))
    return formatted({"stubs.py": render("stubs.py", imports=imports, role=role, classes=classes)})["stubs.py"]


def _methods(package: ModuleType, role: Role, imports: list[str], is_one_of_many: bool) -> list[_Method]:
    parent, _, short = package.__name__.rpartition(".")
    imports.append(f"from {parent} import {short}" if parent else f"import {short}")
    homes = {}
    for vendor in pkgutil.iter_modules([f"{folder}/vendors" for folder in package.__path__]):
        homes[import_module(f"{package.__name__}.vendors.{vendor.name}").__name__] = alias = (
            vendor.name + short[1:] * is_one_of_many
        )
        imports.append(f"from {package.__name__}.vendors import {vendor.name}" + f" as {alias}" * is_one_of_many)
    side: type = CsmsHandler if role == "csms" else StationHandler
    methods = []
    for protocol, binding in BINDINGS.items():
        if binding.version is package.VERSION and protocol.__module__.startswith(f"{package.__name__}."):
            messages = binding.part or binding.action
            methods.append(
                _Method(
                    messages.request.__name__.removesuffix("Request"),
                    homes.get(protocol.__module__, short),
                    protocol.__name__,
                    binding.method,
                    messages.request.__name__,
                    messages.response.__name__ if messages.response else None,
                    (getdoc(getattr(protocol, binding.method)) or "").partition(ARGUMENTS)[0],
                    side in protocol.__mro__,
                )
            )
    return methods
