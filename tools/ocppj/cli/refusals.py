"""An error often quotes what it refuses, so one that answers a frame with a secret loses its words."""

from collections import deque

from ocppj.cli.clearing import redacted
from ocppj.model.secrets import HIDDEN
from ocppj.model.values import compact
from ocppj.session.hooks import RawFrame
from ocppj.wire.dialects import CALL, CALLERROR, CALLRESULT, CALLRESULTERROR, DIALECTS
from ocppj.wire.frames import read_frame

REMEMBERED_FRAMES = 10_000
_REFUSED_BY: dict[object, int] = {CALL: CALLERROR, CALLRESULT: CALLRESULTERROR}


class FrameRedactor:
    """It must be given every frame, in order."""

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
