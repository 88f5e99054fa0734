"""jinja2 and ruff, set up so that the same input gives the same bytes on any machine."""

import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from ocppj.codegen.docstrings import handler_sections, literal
from ocppj.codegen.documents import GeneratorError

_TEMPLATES = Environment(
    loader=FileSystemLoader(Path(__file__).parent / "templates"),
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    keep_trailing_newline=True,
)
_TEMPLATES.filters["ascii"] = ascii
_TEMPLATES.globals.update(docstring=literal, handler_sections=handler_sections)
_RUFF_OPTIONS = (
    *("--isolated", "--no-cache", "--quiet", "--no-respect-gitignore", "--line-length=120", "--target-version=py311"),
    *("--config", "lint.isort.split-on-trailing-comma=false"),
    *("--config", "lint.isort.known-first-party=['ocppj']", "--config", "format.line-ending='lf'"),
)


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(f"{template}.jinja2").render(values)


def formatted(files: Mapping[str, str]) -> dict[str, str]:
    """Python sources by path, formatted and without unused imports."""
    with TemporaryDirectory() as folder:
        for name, text in files.items():
            path = Path(folder, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(text.encode())
        _ruff(folder, "check", "--fix", "--select=F,I,RUF022")
        _ruff(folder, "format")
        return {name: Path(folder, name).read_bytes().decode() for name in files}


def _ruff(folder: str, *arguments: str) -> None:
    command = [sys.executable, "-m", "ruff", *arguments, *_RUFF_OPTIONS, folder]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    if result.returncode:
        raise GeneratorError(f"ruff refused the generated code:\n{(result.stdout + result.stderr)[:2000]}")
