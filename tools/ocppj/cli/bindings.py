"""Finding bindings: ocppj's own, or the package that `--bindings` names."""

import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from ocppj.cli import UsageError
from ocppj.model.version import Version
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
    for action in version.actions.values():
        package = action.request.__module__
        while package and getattr(sys.modules.get(package), "VERSION", None) is not version:
            package = package.rpartition(".")[0]
        if package and hasattr(sys.modules[package], "__path__"):
            names = (f"{package}.keys", f"{package}.variables")
            return next((import_module(name) for name in names if find_spec(name)), None)
    return None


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
