"""What to generate, and where: from `[tool.ocppj]` in the nearest pyproject.toml that has it."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, Field

from ocppj.codegen.documents import GeneratorError, Place, Several, VersionSetting, checked, decode_toml, read

_Path = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$")]


class _Table(BaseModel, extra="forbid"):
    output: _Path | None = None
    versions: Annotated[Several[VersionSetting], Field(min_length=1)] | None = None
    schemas: Several[_Path] = []
    patches: Several[_Path] = []
    vendors: Several[_Path] = []


@dataclass(frozen=True)
class ProjectSettings:
    """A project's `[tool.ocppj]`, with its paths resolved."""

    output: Path | None = None
    versions: list[str] | None = None
    """None for those that `schemas` has, or for all if it has none."""
    schemas: list[Path] = field(default_factory=list)
    patches: list[Path] = field(default_factory=list)
    vendors: list[Path] = field(default_factory=list)
    project: Path | None = None
    """The folder of the pyproject.toml."""


def find(start: Path) -> ProjectSettings:
    for folder in (start, *start.parents):
        if (table := _table_in(folder / "pyproject.toml")) is not None:
            return _settings(table, folder)
    return ProjectSettings()


def _table_in(path: Path) -> _Table | None:
    if not path.is_file():
        return None
    place, content = Place(str(path)), b""
    try:
        tools = decode_toml(content := read(path), place).get("tool")
    except GeneratorError:
        if b"tool.ocppj" in content:
            raise
        return None  # another tool's trouble
    if not isinstance(tools, dict) or "ocppj" not in tools:
        return None
    return checked(tools["ocppj"], _Table, place / "tool" / "ocppj")


def _settings(table: _Table, folder: Path) -> ProjectSettings:
    def paths(texts: list[str]) -> list[Path]:
        return [folder / text.replace("\\", "/") for text in texts]

    output = None if table.output is None else paths([table.output])[0]
    versions = None if table.versions is None else sorted(set[str](table.versions))
    return ProjectSettings(output, versions, paths(table.schemas), paths(table.patches), paths(table.vendors), folder)
