"""Writing frames."""

import json
from uuid import uuid4

from ocppj.model.errors import CallError, InvalidPayload
from ocppj.model.values import is_unicode, to_plain
from ocppj.wire.dialects import CALLERROR, Dialect
from ocppj.wire.frames import MAX_ID_LENGTH

MAX_DESCRIPTION = 255
MAX_DETAILS = 2048
"""Characters of JSON."""
_FAULTS_IN_DETAILS = 5


def message_id(chosen: str | None) -> str:
    """The caller's id, checked, or a new one that is unique across connections and restarts."""
    if chosen is None:
        return str(uuid4())
    if not isinstance(chosen, str) or not 0 < len(chosen) <= MAX_ID_LENGTH or not is_unicode(chosen):
        raise ValueError(f"a message id is a string of 1 to {MAX_ID_LENGTH} characters")
    return chosen


def request_frame(kind: int, message_id: str, action: str, payload: str) -> str:
    return f'[{kind},{json.dumps(message_id)},"{action}",{payload}]'


def result_frame(echo: str, payload: str) -> str:
    return f"[3,{echo},{payload}]"


def error_frame(echo: str, error: CallError, dialect: Dialect, kind: int = CALLERROR) -> str:
    """A valid frame, whatever is in the error."""
    try:
        details = json.dumps(to_plain(error.details), separators=(",", ":"))
    except ValueError:
        details = "{}"
    description = json.dumps(str(error.description)[:MAX_DESCRIPTION].encode(errors="replace").decode())
    code = dialect.spell(str(error.code))
    return f'[{kind},{echo},"{code}",{description},{details if len(details) <= MAX_DETAILS else "{}"}]'


def refusal(invalid: InvalidPayload, dialect: Dialect) -> CallError:
    """The answer to an invalid message."""
    faults = [{"path": fault.path, "cause": fault.cause} for fault in invalid.faults[:_FAULTS_IN_DETAILS]]
    hint = {"tolerance": invalid.tolerance.name} if invalid.tolerance else {}
    return CallError(dialect.codes[invalid.rule], str(invalid), {"faults": faults, **hint})
