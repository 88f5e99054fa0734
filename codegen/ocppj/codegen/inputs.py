"""From the stock schemas and a user's sources to the types and actions of each version."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ocppj.codegen import importer
from ocppj.codegen.catalog import ActionRow, Vendor
from ocppj.codegen.documents import VERSIONS, Place, Schema, checked, load
from ocppj.codegen.importer import Definitions, Reader
from ocppj.codegen.sources import Published, SchemaSource
from ocppj.model.errors import did_you_mean

SCHEMA_FILE = "messages.schema.json"


@dataclass
class Input:
    """The types, actions and messages of one version, or of one vendor in it, before the patches and checks."""

    definitions: Definitions
    rows: dict[str, ActionRow]
    messages: list[str]
    origins: list[str] = field(default_factory=list)
    """The names of the user's sources that have a part in it."""
    vendor: Vendor | None = None


def stock(version: str, data: Path) -> Input:
    definitions, rows = importer.read_committed(data / version / SCHEMA_FILE), stock_rows(version, data)
    return Input(
        definitions, rows, [name for name in definitions.nodes if action_of(name) in rows and _is_message(name, rows)]
    )


def nothing(version: str) -> Input:
    return Input(Definitions(version), {}, [])


def stock_rows(version: str, data: Path) -> dict[str, ActionRow]:
    return load(data / version / "actions.json", dict[str, ActionRow])


def gather(
    sources: Sequence[SchemaSource],
    versions: Sequence[str] | None,
    data: Path,
    *,
    is_strict: bool = True,
    assumed: Sequence[str] | None = None,
) -> dict[str, Input]:
    """A version for which the sources have none of the standard's actions starts from the stock schemas.

    A file of the standard's that names no version is of the one in `assumed`, or else in `versions`.
    """
    files = [(file, source.name) for source in sources for file in source.files]
    standard = {version: stock_rows(version, data) for version in VERSIONS}
    names = {name for rows in standard.values() for name in rows}
    files = [
        (_marked(file, assumed or versions or ()) if action_of(file.message) in names else file, source)
        for file, source in files
    ]
    files = [(_with_partners_version(file, [each for each, _ in files]), name) for file, name in files]
    added = _added_rows(sources, standard)
    if versions:
        new = added.keys() - names
        _check_none_is_lost([file for file, _ in files if action_of(file.message) in new], versions)
    inputs = {}
    for version in versions or sorted({file.version for file, _ in files if file.version}) or VERSIONS:
        own = [(file, name) for file, name in files if file.version in (version, None)]
        inputs[version] = _input(version, [file for file, _ in own], added, data, is_strict)
        inputs[version].origins += [name for _, name in own]
    return inputs


def _marked(file: Published, versions: Sequence[str]) -> Published:
    """Draft 4 alone stands for 1.6, but not in a file with customData, which 1.6 does not have."""
    is_converted = file.has_only_its_draft and "customData" in str(file.schema.get("properties"))
    if len(versions) == 1 and (file.version is None or is_converted):
        return file.taken_as(versions[0])
    if file.version is None:
        file.place.fail(
            'neither "$schema", "$id" nor "comment" marks this as OCPP 1.6, 2.0.1 or 2.1: '
            "say which with --version, or name only that one in `versions`"
        )
    return file


def _with_partners_version(file: Published, files: Sequence[Published]) -> Published:
    """It is enough that one of a new action's two files names the version."""
    if file.version:
        return file
    partners = [each for each in files if each is not file and action_of(each.message) == action_of(file.message)]
    return replace(file, version=partners[0].version) if len(partners) == 1 else file


def _check_none_is_lost(files: Sequence[Published], versions: Sequence[str]) -> None:
    """Many tools write draft 4, whatever version of OCPP is meant."""
    kept = {action_of(file.message) for file in files if file.version in (*versions, None)}
    for file in files:
        if action_of(file.message) not in kept and file.has_only_its_draft:
            advice = f'add "comment": "OCPP {versions[0]}"'
            (file.place / "$schema").fail(f"draft 4 means OCPP 1.6, which is not among the versions: {advice}")


def _input(
    version: str, files: Sequence[Published], added: dict[str, tuple[Schema, Place]], data: Path, is_strict: bool
) -> Input:
    rows = stock_rows(version, data)
    theirs = [file for file in files if action_of(file.message) in rows]
    others = [file for file in files if action_of(file.message) not in rows]
    if theirs:
        definitions = importer.import_version(theirs, data / version, is_strict=is_strict)
        found = Input(definitions, rows, [file.message for file in theirs])
    else:
        found = stock(version, data)
    for name, (row, place) in added.items():
        if name in rows or any(action_of(file.message) == name for file in others):
            known = rows[name].model_dump() if name in rows else {}
            found.rows[name] = checked(known | row, ActionRow, place)
    for file in others:
        is_bare_request = file.message in found.rows and found.rows[file.message].answered
        name = file.message + "Request" * is_bare_request
        if name.endswith("Request") and not found.rows.get(action_of(name), ActionRow(sender="both")).answered:
            name = action_of(name)
        Reader(file.schema, file.place, found.definitions, {}, is_own=True).add_root(name)
        found.messages.append(name)
    return found


def _added_rows(
    sources: Sequence[SchemaSource], standard: dict[str, dict[str, ActionRow]]
) -> dict[str, tuple[Schema, Place]]:
    known = {action_of(file.message) for source in sources for file in source.files}
    known |= {name for rows in standard.values() for name in rows}
    added = {}
    for place, document in (each for source in sources for each in source.rows):
        for name, row in checked(document, dict[str, Schema], place).items():
            if name not in known:
                (place / name).fail(f"there is no schema {name}Request.json{did_you_mean(name, known)}")
            added[name] = (row, place / name)
    return added


def action_of(message: str) -> str:
    return message.removesuffix("Request") if message.endswith("Request") else message.removesuffix("Response")


def _is_message(name: str, rows: dict[str, ActionRow]) -> bool:
    """Some data types are named as an action is."""
    return name not in rows or not rows[name].answered
