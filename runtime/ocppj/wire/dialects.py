"""How the versions differ on the wire. This is the only place that knows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Final

from ocppj.model.errors import Rule

CALL: Final = 2
CALLRESULT: Final = 3
CALLERROR: Final = 4
CALLRESULTERROR: Final = 5
SEND: Final = 6


@dataclass(frozen=True, slots=True)
class Dialect:
    """One version's frame types and error codes."""

    kinds: frozenset[int]
    """The message types."""
    unknown_kind: str | None
    """The error code for any other type, or None to ignore it."""
    signatures: bool
    codes: Mapping[Rule, str]
    spellings: Mapping[str, str]
    """Every error code of any version, as this one says it."""

    def spell(self, code: str) -> str:
        return self.spellings.get(code, "GenericError")


_SHARED_CODES = {
    code: code
    for code in (
        "GenericError",
        "InternalError",
        "NotImplemented",
        "NotSupported",
        "PropertyConstraintViolation",
        "ProtocolError",
        "SecurityError",
        "TypeConstraintViolation",
    )
}

_V16 = Dialect(
    kinds=frozenset({CALL, CALLRESULT, CALLERROR}),
    unknown_kind=None,
    signatures=False,
    codes={
        Rule.FRAME: "FormationViolation",
        Rule.SYNTAX: "FormationViolation",
        Rule.UNKNOWN_PROPERTY: "FormationViolation",
        Rule.MISSING_PROPERTY: "ProtocolError",
        Rule.ITEM_COUNT: "OccurenceConstraintViolation",
        Rule.TYPE: "TypeConstraintViolation",
        Rule.VALUE: "PropertyConstraintViolation",
    },
    # Errata 5.1 and 5.2 keep both misspellings.
    spellings=_SHARED_CODES
    | dict.fromkeys(("FormationViolation", "FormatViolation", "RpcFrameworkError"), "FormationViolation")
    | dict.fromkeys(("OccurenceConstraintViolation", "OccurrenceConstraintViolation"), "OccurenceConstraintViolation"),
)

_V201 = Dialect(
    kinds=frozenset({CALL, CALLRESULT, CALLERROR}),
    unknown_kind="MessageTypeNotSupported",
    signatures=True,
    codes={
        Rule.FRAME: "RpcFrameworkError",
        Rule.SYNTAX: "FormatViolation",
        Rule.UNKNOWN_PROPERTY: "ProtocolError",
        Rule.MISSING_PROPERTY: "OccurrenceConstraintViolation",
        Rule.ITEM_COUNT: "OccurrenceConstraintViolation",
        Rule.TYPE: "TypeConstraintViolation",
        Rule.VALUE: "PropertyConstraintViolation",
    },
    spellings=_SHARED_CODES
    | {code: code for code in ("MessageTypeNotSupported", "RpcFrameworkError")}
    | dict.fromkeys(("FormationViolation", "FormatViolation"), "FormatViolation")
    | dict.fromkeys(("OccurenceConstraintViolation", "OccurrenceConstraintViolation"), "OccurrenceConstraintViolation"),
)

DIALECTS: Mapping[str, Dialect] = {
    "1.6": _V16,
    "2.0.1": _V201,
    "2.1": replace(_V201, kinds=_V201.kinds | {CALLRESULTERROR, SEND}, unknown_kind=None),
}
