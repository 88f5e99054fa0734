"""`--record`: every frame as a line of JSON, with passwords and keys hidden."""

import json
import os
import re
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from pydantic import JsonValue

from ocppj.cli import UsageError
from ocppj.model.errors import InvalidPayload
from ocppj.model.secrets import HIDDEN, is_secret, redact
from ocppj.model.values import LENIENT, compact, is_unicode
from ocppj.model.version import Role
from ocppj.session.hooks import Observer, RawFrame
from ocppj.wire.dialects import CALL, CALLERROR, DIALECTS
from ocppj.wire.frames import read_frame
from ocppj.wire.signatures import signed_payload

REMEMBERED_CALLS = 256

_ESCAPE = re.compile(r"\\+(?:u([0-9A-Fa-f]{4})|(?=/))")
_WORD = re.compile(r"[\w.-]+")
_URL_WITH_COLON = re.compile(r"://[^/:@\s]*+:")
_HOLDERS = frozenset({"key", "attributevalue", "variableattribute", "protected", "signature"})
"""Properties that are secret or not by their neighbours, which a broken frame may have lost."""


class CannotClear(Exception):
    """A frame may hold a secret that cannot be taken out. The text is the reason."""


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
        self._secret_calls: deque[tuple[str, str | None]] = deque(maxlen=REMEMBERED_CALLS)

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
        text = raw.data if isinstance(raw.data, str) else raw.data.decode(errors="surrogateescape")
        frame = read_frame(raw.data, DIALECTS[raw.version.name])
        if frame.error and frame.kind == CALLERROR and (raw.identity, frame.id) in self._secret_calls:
            description = HIDDEN if frame.error.description else ""  # a refusal often quotes what it refuses
            if description or frame.error.details:
                text = compact([CALLERROR, frame.id, frame.error.code, description, {}])
        try:
            content = {"frame": cleared(text)}
        except CannotClear as reason:
            content = {"hidden": str(reason)}
        if frame.kind == CALL and content.get("frame") != text:
            self._secret_calls.append((raw.identity, frame.id))
        return content


def cleared(text: str) -> str:
    """JSON with its secrets replaced, or the very same text if it has none. Raises `CannotClear`."""
    try:
        body = text.removeprefix("\ufeff")
        value = LENIENT.decode(body)
        safe = redact(_cleared_within(value))
        if safe != value:
            return text.removesuffix(body) + compact(safe)
        if not _repeats_a_property(body):
            return text
        flaw = "it repeats a property"
    except ValueError:
        flaw = "it is not JSON" if is_unicode(text) else "it is not UTF-8"
    except RecursionError:
        flaw = "it is nested too deeply"
    if may_hold_secret(text):
        raise CannotClear(f"{flaw}, and may hold a secret")
    return text


def may_hold_secret(text: str) -> bool:
    """For text whose structure is unknown: whether anything in it is known to come with a secret."""
    plain = _ESCAPE.sub(lambda escape: chr(int(escape[1], 16)) if escape[1] else "", text).replace("\0", "")
    words = set(_WORD.findall(plain.lower()))
    return (
        _URL_WITH_COLON.search(plain) is not None
        or not words.isdisjoint(_HOLDERS)
        or ("value" in words and "sampledvalue" not in words)
        or any(is_secret(word, {}) or is_secret("value", {"key": word}) for word in words)
    )


def _cleared_within(value: JsonValue) -> JsonValue:
    """Clear what `redact` does not look into: JSON inside a string, as in a DataTransfer, and a signed payload."""
    match value:
        case {"payload": str(encoded), "signature": _}:
            _check_signed(encoded)
        case str() if value.lstrip().startswith(("{", "[")):
            try:
                return cleared(value)
            except CannotClear:
                return HIDDEN
        case list():
            return list(map(_cleared_within, value))
    return {key: _cleared_within(item) for key, item in value.items()} if isinstance(value, dict) else value


def _check_signed(encoded: str) -> None:
    try:
        payload = signed_payload(encoded)
    except InvalidPayload:
        raise CannotClear("its signed payload cannot be read, and may hold a secret") from None
    if cleared(payload) != payload:
        raise CannotClear("its signed payload holds a secret")


def _repeats_a_property(text: str) -> bool:
    """The parser keeps the last of two, so a secret in the first would go unseen."""
    repeats: list[bool] = []
    json.loads(text, strict=False, object_pairs_hook=lambda pairs: repeats.append(len(dict(pairs)) < len(pairs)))
    return any(repeats)
