"""Frames as a readable exchange, with passwords and keys hidden."""

import sys

from ocppj.cli.clearing import CannotRedact, redacted
from ocppj.cli.refusals import FrameRedactor
from ocppj.cli.terminal import say
from ocppj.model.base import Model
from ocppj.model.errors import CallError
from ocppj.model.values import LENIENT, compact
from ocppj.model.version import Role
from ocppj.session.hooks import Call, Proceed, RawFrame
from ocppj.wire.dialects import CALL, CALLRESULT, DIALECTS, SEND
from ocppj.wire.frames import scan_frame

MAX_SHOWN = 2000


class Traffic:
    """An observer. `role` is the side that it watches from."""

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
