"""Finding bindings: ocppj's own, the package that `--bindings` names, or those of a user's own application."""

import sys
from contextlib import redirect_stdout
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from ocppj.cli import UsageError
from ocppj.model.version import Role, Version
from ocppj.wire.dialects import DIALECTS


def load_versions(name: str | None = None, bindings: str | None = None) -> list[Version]:
    """The named version, or all that there are, newest first."""
    return [package.VERSION for package in load_packages(name, bindings)]


def load_packages(name: str | None, bindings: str | None) -> list[ModuleType]:
    root = "ocppj" if bindings is None else _importable(bindings)
    prefix = f"{root}." if root else ""
    modules = [f"{prefix}v{each.replace('.', '')}" for each in ([name] if name else sorted(DIALECTS, reverse=True))]
    try:
        found = [import_module(module) for module in modules if find_spec(module)]
    except ModuleNotFoundError as error:
        if not prefix.startswith(f"{error.name}."):
            raise
        found = []
    found = [package for package in found if isinstance(getattr(package, "VERSION", None), Version)]
    if not found:
        what = f"OCPP {name}" if name else "any version"
        raise UsageError(f"{bindings} is no folder or module with bindings for {what}: has `ocppj generate` made them?")
    if bindings is not None:
        for package in found:
            load_settings(package.VERSION)
    return found


def load_settings(version: Version) -> ModuleType | None:
    """A version's `keys` or `variables`. Loading it also makes its write-only settings known as secrets."""
    package = package_of(version)
    names = [f"{package.__name__}.{name}" for name in ("keys", "variables")] if package else []
    return next((import_module(name) for name in names if find_spec(name)), None)


def package_of(version: Version) -> ModuleType | None:
    """The package of bindings that has this as its `VERSION`."""
    for action in version.actions.values():
        package = action.request.__module__
        while package and getattr(sys.modules.get(package), "VERSION", None) is not version:
            package = package.rpartition(".")[0]
        if package and hasattr(sys.modules[package], "__path__"):
            return sys.modules[package]
    return None


def load_named(target: str) -> object:
    """What MODULE:NAME names, or None. An error inside the user's module keeps its traceback, which they need."""
    module_name, _, name = target.partition(":")
    if not name or not all(part.isidentifier() for part in module_name.split(".")):
        raise UsageError(f"expected MODULE:NAME, such as app:csms, and got {target!r}")
    sys.path.insert(0, str(Path.cwd()))
    if Path("src").is_dir():
        sys.path.append(str(Path("src").absolute()))
    try:
        return getattr(import_module(module_name), name, None)
    except ModuleNotFoundError as error:
        if not f"{module_name}.".startswith(f"{error.name}."):
            raise
        raise UsageError(f"there is no module {module_name!r} here") from None


def handled_by(target: str, name: str | None) -> tuple[Role, list[ModuleType], set[type]]:
    """Of the Csms or Station at MODULE:NAME: its role, its bindings, and the requests that it has handlers for."""
    from ocppj.roles.csms import Csms
    from ocppj.roles.station import Station

    with redirect_stdout(sys.stderr):  # what the module prints must not end up among the stubs
        found = load_named(target)
    if not isinstance(found, Csms | Station):
        raise UsageError("{} has no Csms or Station named {!r}".format(*target.split(":", 1)))
    chosen = [routes for routes in found._routes.values() if name in (None, routes.version.name)]
    packages = [package for routes in chosen if (package := package_of(routes.version))]
    if not packages:
        raise UsageError(f"{target} has no generated bindings for {f'OCPP {name}' if name else 'any version'}")
    handled: set[type] = {message.request for routes in chosen for message, _ in routes.vendors}
    handled |= {
        each.request for routes in chosen for each in routes.version.actions.values() if each.name in routes.own
    }
    return "csms" if isinstance(found, Csms) else "station", packages, handled


def _importable(bindings: str) -> str:
    """The module's name, once its place is on the path. It is empty for a folder that is itself such a place."""
    as_path = Path(*bindings.split(".")) if all(map(str.isidentifier, bindings.split("."))) else Path(bindings)
    folder = next((each.resolve() for each in (Path(bindings), as_path, "src" / as_path) if each.is_dir()), None)
    if folder is None:
        if not all(map(str.isidentifier, bindings.split("."))):
            raise UsageError(f"there is no folder {bindings}")
        return bindings
    root = folder if folder.name == "src" or folder == Path.cwd() or not folder.name.isidentifier() else folder.parent
    while (root / "__init__.py").exists() and root.name.isidentifier():
        root = root.parent
    sys.path.insert(0, str(root))
    return ".".join(folder.relative_to(root).parts)
