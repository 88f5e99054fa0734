"""Whose words a docstring gets: a user's own, or else ours. The Open Charge Alliance's are never used."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

from ocppj.codegen.documents import Schema, load
from ocppj.codegen.importer import Definitions

PUBLISHED = "published-descriptions.txt"
"""A digest of each description in the published schemas, by which one is told from a user's own."""


def table(version: str, data: Path, kind: str = "") -> dict[str, str]:
    """Ours for one version. `kind` is `keys` or `variables`, and by default they are those of the schemas."""
    found = {}
    for path in sorted((data / "descriptions" / ("1.6" if version == "1.6" else "2.x")).glob("*.json")):
        if path.stem == kind or not (kind or path.stem in ("keys", "variables")):
            for key, text in load(path, dict[str, str | dict[str, str]]).items():
                found[key] = text if isinstance(text, str) else text.get(version, "")
    return {key: text for key, text in found.items() if text}


def fill_in(definitions: Definitions, version: str, data: Path, *, keeps_own: bool) -> None:
    published, ours = _digests(data), table(version, data)
    given = {key: text for key, text in reversed(definitions.given) if _digest(text) not in published}
    definitions.descriptions = {
        key: text
        for name, node in definitions.nodes.items()
        for key, general in _keys(name, node)
        if (text := (ours.get(key) if name not in definitions.own else None) or ours.get(general))
    } | (given if keeps_own else {})


def published_file(imported: Iterable[Definitions], data: Path) -> dict[Path, str]:
    """What is imported into the checkout is the Alliance's, so its digests join the list."""
    digests = _digests(data) | {_digest(text) for each in imported for _, text in each.given}
    return {data / PUBLISHED: "".join(f"{each}\n" for each in sorted(digests))}


def _keys(name: str, node: Schema) -> list[tuple[str, str]]:
    """Each key that this type can have, with the one that stands for the same property of any type."""
    properties = [(f"{name}.{key}", f"*.{key}") for key in node.get("properties", ())]
    return [(name, ""), *properties, *((f"{name}.{value}", "") for value in node.get("enum", ()))]


def _digests(data: Path) -> set[str]:
    return set((data / PUBLISHED).read_text().split())


def _digest(text: str) -> str:
    return hashlib.sha256(" ".join(text.split()).encode(errors="replace")).hexdigest()[:10]
