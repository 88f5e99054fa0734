"""One version's package: the classes sorted into modules, with its protocols and its action table."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from ocppj.codegen import vocabulary
from ocppj.codegen.catalog import COMMON, OPEN_TYPE, Catalog
from ocppj.codegen.models import classes
from ocppj.codegen.origin import HEADER
from ocppj.codegen.rendering import render
from ocppj.model.version import Role

ROLES: tuple[Role, ...] = ("csms", "station")


def package(catalog: Catalog, vendors: Sequence[Catalog], origin: str, data: Path) -> dict[str, str]:
    """Source by path. Each module imports all that it could need, and the formatter removes the rest."""
    modules = _modules(catalog)
    source = classes(catalog)
    files = {
        f"{module.replace('.', '/')}.py": render(
            "classes.py",
            catalog=catalog,
            title=_title(module, catalog),
            up="." * (module.count(".") + 1),
            imports={other: names for other, names in modules.items() if _may_import(module, other)},
            classes=[source[name] for name in names],
        )
        for module, names in modules.items()
    }
    messages = {module: names for module, names in modules.items() if module.startswith("messages.")}
    exports = {**modules, "actions": ["VERSION"], "base": ["CsmsContext", "StationContext", catalog.tag]}
    for role in ROLES:
        handled = [action for action in catalog.actions if action.is_handled_by(role)]
        files[f"{role}_handlers.py"] = render(
            "handlers.py", catalog=catalog, role=role, actions=handled, imports=messages
        )
        exports[f"{role}_handlers"] = [action.protocol(role) for action in handled]
    files["base.py"] = render("base.py", catalog=catalog)
    files["actions.py"] = render("actions.py", catalog=catalog, imports=messages)
    files["__init__.py"] = origin + render("package.py", catalog=catalog, exports=exports)
    files["datatypes/__init__.py"] = '"""The objects inside messages, by the group of actions that uses them."""\n'
    files["messages/__init__.py"] = '"""Requests and responses, by group of actions."""\n'
    files |= vocabulary.modules(catalog, data, modules)
    for each in vendors:
        assert each.vendor is not None
        source, wanted = classes(each), {OPEN_TYPE, *each.borrowed}
        imports = {module: [name for name in names if name in wanted] for module, names in modules.items()}
        requests = {action.request for action in each.actions}
        ordered = [source[name] for name in sorted(each.types, key=requests.__contains__)]  # each names its response
        files[f"vendors/{each.vendor.module}.py"] = render(
            "vendor.py", catalog=each, classes=ordered, imports=imports, up=".."
        )
        files["vendors/__init__.py"] = '"""A module for each vendor: its messages, and its kinds of customData."""\n'
    return {f"{catalog.package}/{path}": HEADER + text for path, text in files.items()}


def _modules(catalog: Catalog) -> dict[str, list[str]]:
    modules: dict[str, list[str]] = defaultdict(list)
    messages = set()
    for action in catalog.actions:
        modules[f"messages.{action.row.group}"] += reversed(action.messages)  # a request names its response
        messages.update(action.messages)
    for name, node in catalog.types.items():
        if "enum" in node:
            modules["enums"].append(name)
        elif name not in messages:
            modules[f"datatypes.{catalog.groups[name]}"].append(name)
    modules["enums"].sort()
    return dict(sorted(modules.items()))


def _may_import(module: str, other: str) -> bool:
    own_types = module.replace("messages.", "datatypes.")
    return module not in ("enums", other) and other in ("enums", f"datatypes.{COMMON}", own_types)


def _title(module: str, catalog: Catalog) -> str:
    kind, _, group = module.partition(".")
    what = {"enums": "enums", "datatypes": "data types", "messages": "messages"}[kind]
    return f"OCPP {catalog.version} {what}" + (f": {group.replace('_', ' ')}" if group else "")
