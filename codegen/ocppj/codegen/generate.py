"""The whole run, worked out in memory so that a fault leaves the old output whole."""

from dataclasses import dataclass
from pathlib import Path

from ocppj.codegen import bindings, catalog, importer, sources
from ocppj.codegen.catalog import ActionRow, Catalog
from ocppj.codegen.documents import CHECKOUT, SCHEMAS, VERSIONS, GeneratorError, load
from ocppj.codegen.importer import Definitions
from ocppj.codegen.models import SENDERS
from ocppj.codegen.output import Changes, compare
from ocppj.codegen.rendering import formatted, render

SCHEMA_FILE = "messages.schema.json"


@dataclass(frozen=True)
class Plan:
    catalogs: list[Catalog]
    changes: Changes
    left_out: dict[str, list[str]]
    """By version, the known actions that had no schema."""


def plan(published: Path | None, output: Path | None, *, data: Path = SCHEMAS) -> Plan:
    """What generating would change. Without `output` that is the repository: schemas, bindings and action table."""
    checkout = None if output else CHECKOUT
    target = checkout / "generated" / "ocppj" if checkout else output
    if target is None:
        raise GeneratorError("ocppj is installed, not checked out: say where the bindings go with --output")
    definitions = _imported(published, data) if published else {v: _committed(v, data) for v in VERSIONS}
    rows = {version: _rows(version, data) for version in definitions}
    catalogs = [catalog.build(version, found, rows[version]) for version, found in definitions.items()]

    code = formatted({path: text for one in catalogs for path, text in bindings.package(one).items()})
    files = {target / path: text for path, text in code.items()}
    for one in catalogs if checkout else ():
        files[data / one.version / SCHEMA_FILE] = definitions[one.version].to_json()
        files[target.parents[1] / "docs" / "actions" / f"{one.version}.md"] = render(
            "actions.md", catalog=one, senders=SENDERS
        )
    left_out = {one.version: sorted(rows[one.version].keys() - {a.name for a in one.actions}) for one in catalogs}
    return Plan(catalogs, compare(files, [target / one.package for one in catalogs]), left_out)


def committed_catalog(version: str) -> Catalog:
    return catalog.build(version, _committed(version, SCHEMAS), _rows(version, SCHEMAS))


def _imported(published: Path, data: Path) -> dict[str, Definitions]:
    files = sources.find(published)
    by_version = {version: [file for file in files if file.version == version] for version in VERSIONS}
    return {version: importer.import_version(found, data / version) for version, found in by_version.items() if found}


def _committed(version: str, data: Path) -> Definitions:
    return importer.read_committed(data / version / SCHEMA_FILE)


def _rows(version: str, data: Path) -> dict[str, ActionRow]:
    return load(data / version / "actions.json", dict[str, ActionRow])
