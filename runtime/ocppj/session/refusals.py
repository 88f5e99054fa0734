"""A peer's error often quotes what it refuses, and an error's text ends up in tracebacks and logs."""

from ocppj.model.base import Model
from ocppj.model.errors import CallError
from ocppj.model.secrets import HIDDEN, redact


class _DiscreetCallError(CallError):
    """Its attributes are as they came. Only its text leaves the description out."""

    def __str__(self) -> str:
        return str(CallError(self.code, HIDDEN))


def safe_to_show(error: CallError, request: Model) -> CallError:
    """The peer's answer to `request`, as it is unless the request holds a secret."""
    if not error.description or redact(payload := request.to_dict()) == payload:
        return error
    discreet = _DiscreetCallError(error.code, error.description, error.details)
    discreet.from_peer = error.from_peer
    return discreet
