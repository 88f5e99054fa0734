"""The whole run, worked out in memory so that a fault leaves the old output whole."""

from dataclasses import dataclass
from pathlib import Path

from ocppj.codegen import bindings, catalog, descriptions, inputs, origin, patches, rule_list, sources, vendors
from ocppj.codegen.catalog import Catalog
from ocppj.codegen.docstrings import SENDERS
from ocppj.codegen.documents import CHECKOUT, SCHEMAS, VERSIONS, GeneratorError
from ocppj.codegen.inputs import SCHEMA_FILE, Input
from ocppj.codegen.names import package_name
from ocppj.codegen.output import Changes, compare
from ocppj.codegen.rendering import formatted, render
from ocppj.codegen.settings import ProjectSettings


@dataclass(frozen=True)
class Generation:
    """A run of the generator that is worked out and not yet written."""

    catalogs: list[Catalog]
    vendors: dict[str, list[str]]
    """By version, the modules of the user's vendors."""
    changes: Changes
    left_out: dict[str, list[str]]
    """By version, the known actions that had no schema."""
    objection: str | None
    """Why this should not be applied unless it is forced."""


def plan(settings: ProjectSettings, *, only: str | None = None, data: Path = SCHEMAS) -> Generation:
    """What generating would change. With no output that is the repository: schemas, bindings and action table.

    With `only`, the packages of the other versions are left as they are.
    """
    checkout = None if settings.output or settings.project else CHECKOUT
    target = checkout / "generated" / "ocppj" if checkout else settings.output
    if target is None:
        raise GeneratorError("say where the bindings go with --output, or with `output` under [tool.ocppj]")
    versions = [only] if only else settings.versions
    found = inputs.gather([sources.read_source(path) for path in settings.schemas], versions, data)
    folders = vendors.find(settings.vendors)
    extensions = {version: vendors.inputs_of(folders, data, each.definitions) for version, each in found.items()}
    patched: dict[str, list[str]] = {version: [] for version in found}
    for path in settings.patches:
        for version in patches.apply(path, found, extensions):
            patched[version].append(path.name)
    files = _checkout_files(found, data) if checkout else {}
    files |= {checkout / "docs" / "rule-list.md": rule_list.page(data / "rules")} if checkout else {}
    for version, each in found.items():
        descriptions.fill_in(each.definitions, version, data, keeps_own=checkout is None)
    catalogs = [catalog.build(each.definitions, each.rows) for each in found.values()]
    own = {version: [name for each in extensions[version].values() for name in each.origins] for version in found}

    code: dict[str, str] = {}
    for one in catalogs:
        additions = [*patched[one.version], *own[one.version]]
        made_from = origin.STOCK if checkout else origin.line(found[one.version].origins, additions)
        of_vendors = [vendors.catalog_of(each, one) for each in extensions[one.version].values()]
        code |= bindings.package(one, of_vendors, made_from, data)
        if checkout:
            files[checkout / "docs" / "actions" / f"{one.version}.md"] = render(
                "actions.md", catalog=one, senders=SENDERS
            )
    files |= {target / path: text for path, text in formatted(code).items()}
    if settings.project and _needs_init(target, settings.project):
        files[target / "__init__.py"] = f'{origin.HEADER}"""OCPP bindings: a package for each version."""\n'

    packages = [target / package_name(version) for version in (VERSIONS if settings.versions and not only else found)]
    left_out = {one.version: sorted(found[one.version].rows.keys() - {a.name for a in one.actions}) for one in catalogs}
    objection = None if settings.schemas else _objection(packages, settings)
    return Generation(catalogs, own, compare(files, packages), left_out, objection)


def _checkout_files(found: dict[str, Input], data: Path) -> dict[Path, str]:
    files = {data / version / SCHEMA_FILE: each.definitions.to_json() for version, each in found.items()}
    return files | descriptions.published_file([each.definitions for each in found.values()], data)


def _needs_init(target: Path, project: Path) -> bool:
    """Without one, a type checker takes the packages in it for top-level ones."""
    path = target / "__init__.py"
    is_root = target.resolve() in (project.resolve(), project.resolve() / "src")
    return not is_root and (not path.exists() or origin.is_generated(origin.read(path)))


def _objection(packages: list[Path], settings: ProjectSettings) -> str | None:
    for package in packages:
        if names := origin.other_schemas(package, counts_additions=not (settings.patches or settings.vendors)):
            return (
                f"{package} was made from {names}, and that source is not given now. "
                "Name it with --schemas or under [tool.ocppj], or pass --force to put the stock bindings in its place"
            )
    return None
