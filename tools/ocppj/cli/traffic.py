"""Showing and recording frames, with their passwords and keys hidden."""

import json
import os
import sys
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

from ocppj.cli import UsageError
from ocppj.cli.terminal import say
from ocppj.model.base import Model
from ocppj.model.errors import CallError, InvalidPayload
from ocppj.model.secrets import HIDDEN, CannotRedact, redact_json
from ocppj.model.values import LENIENT, compact
from ocppj.model.version import Role
from ocppj.session.hooks import Call, Observer, Proceed, RawFrame
from ocppj.wire.codec import signed_payload
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, DIALECTS, SEND
from ocppj.wire.frames import read_frame, scan_frame


def redacted(text: str) -> str:
    """A frame or a payload without its secrets, or the very same text if it has none. Raises `CannotRedact`."""
    return redact_json(text, _check_signed)


def _check_signed(properties: Mapping[str, object]) -> None:
    """A signed payload cannot be changed, so it is shown whole or not at all."""
    match properties:
        case {"payload": str(encoded), "signature": _}:
            try:
                payload = signed_payload(encoded)
            except InvalidPayload:
                raise CannotRedact("its signed payload cannot be read, and may hold a secret") from None
            if redacted(payload) != payload:
                raise CannotRedact("its signed payload holds a secret")


REMEMBERED_FRAMES = 10_000
_REFUSED_BY: dict[object, int] = {CALL: CALLERROR, CALLRESULT: CALLRESULTERROR}


class FrameRedactor:
    """A filter that takes the secrets out of one side's frames. It must be given every frame, in order.

    An error often quotes what it refuses, so one that answers a frame with a secret loses its words too.
    """

    def __init__(self) -> None:
        self._suspect: deque[tuple[str, int, str | None]] = deque(maxlen=REMEMBERED_FRAMES)

    def redacted(self, raw: RawFrame) -> str:
        """The frame's text without secrets. Raises `CannotRedact`."""
        text = raw.data if isinstance(raw.data, str) else raw.data.decode(errors="surrogateescape")
        frame = read_frame(raw.data, DIALECTS[raw.version.name])
        error = frame.error
        if error and (error.description or error.details) and (raw.identity, frame.kind, frame.id) in self._suspect:
            return redacted(compact([frame.kind, frame.id, error.code, HIDDEN if error.description else "", {}]))
        safe = None
        try:
            safe = redacted(text)
        finally:
            if safe != text and frame.kind in _REFUSED_BY:
                self._suspect.append((raw.identity, _REFUSED_BY[frame.kind], frame.id))
        return safe


MAX_SHOWN = 2000


class Traffic:
    """An observer that prints frames as a readable exchange. `role` is the side that it watches from."""

    def __init__(self, role: Role) -> None:
        self._from_station = "incoming" if role == "csms" else "outgoing"
        self._redactor = FrameRedactor()

    def __call__(self, raw: RawFrame) -> None:
        dialect = DIALECTS[raw.version.name]
        frame = scan_frame(raw.data, dialect)
        start = f"{raw.identity} {'->' if raw.direction == self._from_station else '<-'}"
        try:
            safe, withheld = self._redactor.redacted(raw), ""
        except CannotRedact as reason:
            safe, withheld = "", f"(not shown: {reason})"
        if frame.error is not None:
            error = scan_frame(safe, dialect).error or f"{CallError(frame.error.code)} {withheld}"
            say(f"{start}   {error}", "red")
        elif frame.jws is not None:
            say(f"{start} {frame.action or ' '} (signed, {len(frame.payload)} characters)")
        elif frame.kind in (CALL, SEND) and frame.payload:
            say(f"{start} {frame.action[:80]} {_shown(frame.payload)}", "cyan")
        elif frame.kind == CALLRESULT and frame.payload:
            say(f"{start}   {_shown(frame.payload)}")
        else:  # what cannot be parsed cannot be cleared of passwords
            say(f"{start} ({len(raw.data)} characters that are not a whole frame)", "yellow")
        sys.stdout.flush()


async def show_deviations(call: Call, proceed: Proceed) -> Model | None:
    """A middleware. The frame above the lines has the original values."""
    for deviation in call.request.deviations[:20]:
        say(f"{call.identity}    tolerated {deviation.kind.name} at {deviation.path or 'the frame'}", "yellow")
    return await proceed(call.request)


def _shown(payload: str) -> str:
    try:
        text = compact(LENIENT.decode(redacted(payload)))
    except CannotRedact as reason:
        return f"(not shown: {reason})"
    except RecursionError:
        return "(nested too deeply to show)"
    return text if len(text) <= MAX_SHOWN else f"{text[:MAX_SHOWN]}... ({len(text)} characters)"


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
    """The observer behind `--record`, which writes each frame as a line of JSON."""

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
