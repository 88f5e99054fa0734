"""`ocppj diff`: reading its two sides, and writing the changes as text, Markdown or JSON."""

import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath

from ocppj.codegen import inputs, sources, vendors
from ocppj.codegen.differences import Change, compare
from ocppj.codegen.documents import SCHEMAS, VERSIONS, GeneratorError
from ocppj.codegen.inputs import SCHEMA_FILE, Input
from ocppj.codegen.names import snake_case
from ocppj.codegen.vendors import Folder

MESSAGES_SHOWN = 6


@dataclass(frozen=True)
class DiffReport:
    """The changes from one version's schemas to another's, each with the messages that it affects."""

    versions: list[tuple[str, str]]
    """The old one and the new one. A vendor's report has a pair for each version in which its changes are these."""
    changes: dict[Change, list[str]]
    vendor: str | None = None

    @property
    def title(self) -> str:
        versions = ", ".join(old + f" to {new}" * (new != old) for old, new in self.versions)
        return f"OCPP {versions}" + f": the vendor {self.vendor}" * bool(self.vendor)

    @property
    def summary(self) -> str:
        if not self.changes:
            return "No differences."
        invalidating, renaming = (
            sum(getattr(each, mark) for each in self.changes) for mark in ("invalidates", "renames")
        )
        counts = f"Make a valid message invalid: {invalidating}. Remove or change a Python name: {renaming}."
        return f"Differences: {len(self.changes)}. {counts}"


@dataclass(frozen=True)
class _ComparedSchemas:
    """The old schemas or the new ones."""

    standard: dict[str, Input]
    """By version. It is empty if there are only vendors."""
    vendors: dict[str, Folder] = field(default_factory=dict)
    """By module. A side that is itself a vendor's folder has it under "", since its name may be just `old`."""

    def vendor_in(self, version: str, module: str) -> Input:
        standard = inputs.stock(version, SCHEMAS).definitions
        if version in self.standard:  # which may be only some of the standard's
            standard.nodes |= self.standard[version].definitions.nodes
        found = vendors.input_of(self.vendors[module], standard) if module in self.vendors else None
        return found or inputs.nothing(version)


def reports(old: str, new: str, *, only_breaking: bool, versions: Sequence[str] | None = None) -> list[DiffReport]:
    """Vendors are compared in `versions`. A file that names none is of the only one, or else of the other side's."""
    assumed = versions if versions and len(versions) == 1 else [each for each in (old, new) if each in VERSIONS]
    before, after = _side(old, assumed), _side(new, assumed)
    if ("" in before.vendors or "" in after.vendors) and len(before.vendors) == len(after.vendors) == 1:
        (first,), (second,) = before.vendors.values(), after.vendors.values()
        before = replace(before, vendors={second.module: replace(first, module=second.module)})
        after = replace(after, vendors={second.module: second})
    found = [*_standard_reports(before, after, old, new), *_vendor_reports(before, after, versions or VERSIONS)]
    for report in found if only_breaking else ():
        for change in [each for each in report.changes if not each.is_breaking]:
            del report.changes[change]
    return found


def _standard_reports(
    old: _ComparedSchemas, new: _ComparedSchemas, old_name: str, new_name: str
) -> Iterator[DiffReport]:
    """One version on each side is one report. Otherwise each version is compared with itself."""
    before = old.standard or {version: inputs.stock(version, SCHEMAS) for version in new.standard}
    after = new.standard or {version: inputs.stock(version, SCHEMAS) for version in old.standard}
    if len(before) == len(after) == 1:
        pairs = [(*before, *after)]
    elif 1 in (len(before), len(after)):
        pairs = [(version, version) for version in before if version in after]
    else:
        pairs = [(version, version) for version in VERSIONS if version in before or version in after]
    if before and not pairs:
        raise GeneratorError(
            f"{old_name} has OCPP {' and '.join(before)}, and {new_name} has {' and '.join(after)}: name one of each"
        )
    for first, second in pairs:
        changes = compare(before.get(first) or inputs.nothing(first), after.get(second) or inputs.nothing(second))
        yield DiffReport([(first, second)], changes)


def _vendor_reports(old: _ComparedSchemas, new: _ComparedSchemas, versions: Sequence[str]) -> Iterator[DiffReport]:
    for key, folder in sorted((old.vendors | new.vendors).items()):
        found: list[DiffReport] = []
        for version in versions:
            before, after = old.vendor_in(version, key), new.vendor_in(version, key)
            changes = compare(before, after)
            if found and found[-1].changes == changes:
                found[-1].versions.append((version, version))
            elif before.messages or after.messages:
                found.append(DiffReport([(version, version)], changes, folder.module))
        yield from found


def _side(text: str, assumed: Sequence[str] | None) -> _ComparedSchemas:
    if text in VERSIONS:
        return _ComparedSchemas({text: inputs.stock(text, SCHEMAS)})
    source, path = Path(text), Path(text).absolute()
    if not path.exists():
        raise GeneratorError(f"{text}: no such folder or zip, and the stock versions are {', '.join(VERSIONS)}")
    if (path / SCHEMA_FILE).is_file() and path.name in VERSIONS:  # as in ocppj's own `schemas`
        return _ComparedSchemas({path.name: inputs.stock(path.name, path.parent)})
    if imported := [version for version in VERSIONS if (path / version / SCHEMA_FILE).is_file()]:
        return _ComparedSchemas({version: inputs.stock(version, path) for version in imported})
    files, folders = dict(sources.contents(source)), {}
    for folder in [each.parent for each in map(PurePosixPath, files) if each.name == sources.MANIFEST]:
        own = {name: files.pop(name) for name in list(files) if PurePosixPath(name).parent == folder}
        module = snake_case(Path(folder).absolute().name.removesuffix(".zip"))
        folders[module * (Path(folder) != source)] = vendors.folder_of(module, str(folder), own)
    rest = sources.read_source(source, files.items() if folders else None)
    return _ComparedSchemas(
        inputs.gather([rest], None, SCHEMAS, is_strict=False, assumed=assumed) if rest.files else {}, folders
    )


def as_text(found: list[DiffReport]) -> Iterator[tuple[str, str | None]]:
    """Each line, with its colour."""
    for report in found:
        yield report.title, "cyan"
        for change, messages in report.changes.items():
            marks = "".join(f" [{mark}]" for mark in _marks(change))
            yield f"{change.at}: {_what(change)}{marks}", "red" if change.is_breaking else None
            if not change.kind.startswith("action"):
                yield f"    in {', '.join(messages)}", None
        yield report.summary, None if report.changes else "green"


def as_markdown(found: list[DiffReport]) -> Iterator[str]:
    for report in found:
        yield from (f"### {report.title}", "", report.summary, "")
        if report.changes:
            yield from ("| Where | Change | Breaks | Messages |", "|---|---|---|---|")
            for change, messages in sorted(report.changes.items(), key=lambda each: not each[0].is_breaking):
                more = f" and {len(messages) - MESSAGES_SHOWN} more" * (len(messages) > MESSAGES_SHOWN)
                cells = change.at, _what(change), ", ".join(_marks(change)), ", ".join(messages[:MESSAGES_SHOWN]) + more
                yield f"| {' | '.join(map(_as_plain_text, cells))} |"
            yield ""


def as_json(found: list[DiffReport]) -> str:
    changes = [
        {
            "versions": list(versions),
            **({"vendor": report.vendor} if report.vendor else {}),
            **{name: getattr(change, name) for name in ("at", "kind", "old", "new", "invalidates", "renames")},
            "messages": messages,
        }
        for report in found
        for versions in report.versions
        for change, messages in report.changes.items()
    ]
    return json.dumps({"changes": changes}, indent=2)


def _what(change: Change) -> str:
    old, new = ("none" if each is None else json.dumps(each, ensure_ascii=False) for each in (change.old, change.new))
    if change.kind.endswith(("added", "removed")):
        return change.kind + (f": {new if change.old is None else old}" if change.kind.startswith("value") else "")
    return f"{change.kind} from {old} to {new}"


def _marks(change: Change) -> list[str]:
    return ["invalidates messages"] * change.invalidates + ["changes Python"] * change.renames


def _as_plain_text(text: str) -> str:
    """A schema's names must not become links, mentions or markup in a pull request."""
    return re.sub(r"[^\w .,:\"-]|(?<!\w)_|:(?! )|(?<=www)\.", lambda match: f"&#{ord(match[0])};", text)
