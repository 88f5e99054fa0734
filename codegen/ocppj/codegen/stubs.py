"""Handler classes to fill in, for any package of bindings."""

import pkgutil
from collections.abc import Container, Sequence
from dataclasses import dataclass
from importlib import import_module
from inspect import getdoc
from types import ModuleType

from ocppj.codegen.docstrings import ARGUMENTS
from ocppj.codegen.documents import SCHEMAS, GeneratorError
from ocppj.codegen.rendering import formatted, render
from ocppj.codegen.vendors import STOCK_FOLDER
from ocppj.model.errors import did_you_mean
from ocppj.model.handlers import BINDINGS, CsmsHandler, StationHandler
from ocppj.model.version import Role


@dataclass(frozen=True)
class _Method:
    action: str
    vendor: str | None
    """The module of the vendor whose message it is."""
    home: str
    """The name under which the stub imports the module of its protocol and its messages."""
    protocol: str
    name: str
    request: type
    response: type | None
    summary: str
    is_for_role: bool


def stubs(
    packages: Sequence[ModuleType], role: Role, names: Sequence[str] = (), handled: Container[type] = ()
) -> str | None:
    """The source of a class for each version, or None if there is nothing to handle.

    It handles what is named, or all that the role can, but not the requests that are `handled` already. The stock
    vendors are left out unless they are named, or partly handled.
    """
    imports: list[str] = []
    methods = {package: _methods(package, role, imports, len(packages) > 1) for package in packages}
    every = [method for found in methods.values() for method in found]
    unused = {path.name for path in (SCHEMAS / STOCK_FOLDER).iterdir()}
    unused -= {method.vendor for method in every if method.request in handled}
    usual = [method for method in every if method.vendor not in unused]
    wanted = [each for name in names for each in _named(name, usual, every, role, packages)] if names else usual
    classes = []
    for package, found in methods.items():
        chosen = [each for each in dict.fromkeys(wanted) if each in found and each.is_for_role]
        chosen = [each for each in chosen if each.request not in handled]
        short = package.__name__.rpartition(".")[2]
        if chosen:
            classes.append((short[1:] if len(packages) > 1 else "", short, package.VERSION.name, chosen))
    source = render("stubs.py", imports=imports, role=role, classes=classes)
    return formatted({"stubs.py": source})["stubs.py"] if classes else None


def _named(
    name: str, usual: list[_Method], every: list[_Method], role: Role, packages: Sequence[ModuleType]
) -> list[_Method]:
    """By an action's name, a vendor's, or both with a dot between."""
    found = [each for each in usual if each.action == name]
    found = found or [each for each in every if name in (each.action, each.vendor, f"{each.vendor}.{each.action}")]
    if not found:
        versions = " or ".join(package.VERSION.name for package in packages)
        known = [text for each in every for text in (each.action, each.vendor) if text]
        raise GeneratorError(f"OCPP {versions} has no action {name!r}{did_you_mean(name, known)}")
    if not any(each.is_for_role for each in found):
        raise GeneratorError(f"the {role} sends {name} and does not handle it")
    return found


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
                    protocol.__module__.rpartition(".")[2] if binding.part else None,
                    homes.get(protocol.__module__, short),
                    protocol.__name__,
                    binding.method,
                    messages.request,
                    messages.response,
                    (getdoc(getattr(protocol, binding.method)) or "").partition(ARGUMENTS)[0],
                    side in protocol.__mro__,
                )
            )
    return methods
