"""The lines that are kept from one run to the next."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pydantic import JsonValue

from ocppj.cli.clearing import CannotRedact, may_hold_secret, redacted
from ocppj.cli.console.commands import Send
from ocppj.cli.console.settings import settings_of
from ocppj.model.values import compact

MAX_HISTORY_LINES = 1000
MAX_HISTORY_LINE_LENGTH = 4096


def history_path() -> Path | None:
    with suppress(RuntimeError):  # there is no home folder
        return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "ocppj" / "history"
    return None


class HistoryFile:
    """The console works without it, so a file that cannot be read or written is passed over."""

    def __init__(self, path: Path | None) -> None:
        self._path = path

    def load(self) -> list[str]:
        """The newest lines, oldest first. The file is cut down to them once it has twice as many."""
        lines: list[str] = []
        with suppress(OSError):
            if self._path is not None:
                with self._path.open("rb") as file:
                    file.seek(max(0, self._path.stat().st_size - 2 * MAX_HISTORY_LINES * MAX_HISTORY_LINE_LENGTH))
                    lines = file.read().decode(errors="replace").splitlines()
                if len(lines) >= 2 * MAX_HISTORY_LINES:
                    self._path.write_text("".join(f"{line}\n" for line in lines[-MAX_HISTORY_LINES:]), "utf-8")
        return lines[-MAX_HISTORY_LINES:]

    def add(self, line: str) -> None:
        if self._path is None or len(line.encode()) >= MAX_HISTORY_LINE_LENGTH or not line.isprintable():
            return
        with suppress(OSError):
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            self._path.touch(0o600)
            with self._path.open("a", encoding="utf-8") as file:
                file.write(f"{line}\n")


def is_safe_to_keep(send: Send) -> bool:
    """False if the request has a secret, or may have one: a key that the bindings do not know may be a vendor's
    password, or a misspelt AuthorizationKey."""
    text = compact(send.command.payload)
    try:
        if redacted(text) != text:
            return False
    except CannotRedact:
        return False
    if "data" in send.command.payload and may_hold_secret(text):  # a DataTransfer has no known structure
        return False
    harmless = {setting.name.lower() for setting in settings_of(send.version) if setting.can_be_read}
    return all(name.lower() in harmless for name in _settings_changed(send.command.payload))


def _settings_changed(value: JsonValue) -> Iterator[str]:
    match value:
        case {"key": str(name), "value": _} | {"variable": {"name": str(name)}, "attributeValue": _}:
            yield name
        case dict() | list():
            for item in value.values() if isinstance(value, dict) else value:
                yield from _settings_changed(item)
