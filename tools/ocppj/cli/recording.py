"""`--record`: every frame as a line of JSON, with passwords and keys hidden."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from ocppj.cli import UsageError
from ocppj.cli.clearing import CannotRedact
from ocppj.cli.refusals import FrameRedactor
from ocppj.model.version import Role
from ocppj.session.hooks import Observer, RawFrame


@contextmanager
def recording(path: Path | None, role: Role) -> Iterator[Observer | None]:
    """An observer that appends to `path`, or None if there is no path. `role` is the side that it watches from."""
    if path is None:
        yield None
        return
    try:
        file = open(path, "ab", buffering=0, opener=_for_owner_only)  # noqa: SIM115
    except OSError as error:
        raise UsageError(f"cannot record to {path}: {error.strerror or error}") from None
    with file:
        if _ends_within_a_line(path):
            file.write(b"\n")
        yield _Recorder(file, role)


def _for_owner_only(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)  # id tokens are not hidden, and they start transactions


def _ends_within_a_line(path: Path) -> bool:
    if not (path.is_file() and path.stat().st_size and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read(1) != b"\n"


class _Recorder:
    def __init__(self, file: BinaryIO, role: Role) -> None:
        self._file = file
        self._from_station = "incoming" if role == "csms" else "outgoing"
        self._redactor = FrameRedactor()

    def __call__(self, raw: RawFrame) -> None:
        entry = {
            "time": datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            "identity": raw.identity,
            "direction": "from_station" if raw.direction == self._from_station else "to_station",
            "version": raw.version.name,
        }
        line = json.dumps(entry | self._content(raw), separators=(",", ":")).encode() + b"\n"
        while line:  # one write as a rule, so that two processes can share a file
            line = line[self._file.write(line) :]

    def _content(self, raw: RawFrame) -> dict[str, str]:
        try:
            return {"frame": self._redactor.redacted(raw)}
        except CannotRedact as reason:
            return {"hidden": str(reason)}
