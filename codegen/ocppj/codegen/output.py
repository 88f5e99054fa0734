"""Comparing generated files with those on disk, and replacing them. A file that a person wrote is never touched."""

import shutil
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from ocppj.codegen.documents import Place
from ocppj.codegen.origin import is_generated, read, without_names


@dataclass(frozen=True)
class Changes:
    """The files to write and to remove, to bring the output up to date."""

    write: dict[Path, str]
    remove: list[Path]

    @property
    def paths(self) -> list[Path]:
        return sorted([*self.write, *self.remove])

    def apply(self) -> None:
        """Every file is written beside its place before the first is moved in, so a full disk changes nothing."""
        for path in self.write:
            if path.suffix == ".py" and path.exists() and not is_generated(read(path)):
                Place(str(path)).fail("ocppj did not generate this file, and will not overwrite it")
        staged = {path: path.with_name(f".{path.name}.new") for path in self.write}
        try:
            for path, text in self.write.items():
                path.parent.mkdir(parents=True, exist_ok=True)
                staged[path].write_bytes(text.encode())
            for path, new in staged.items():
                new.replace(path)
        finally:
            for new in staged.values():
                if new.exists():
                    new.unlink()
        for path in self.remove:
            path.unlink()
        for folder in sorted(
            {path.parent for path in self.remove}, reverse=True
        ):  # an empty one could still be imported
            if all(path.name == "__pycache__" for path in folder.iterdir()):
                shutil.rmtree(folder)


def compare(files: Mapping[Path, str], packages: Iterable[Path]) -> Changes:
    write = {
        path: text
        for path, text in files.items()
        if not path.is_file() or without_names(read(path)) != without_names(text)
    }
    present = (path for package in packages for path in package.rglob("*.py"))
    return Changes(write, [path for path in present if path not in files and is_generated(read(path))])
