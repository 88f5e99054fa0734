"""Signed messages (OCPP-J 2.0.1, chapter 7), as far as they can be read without keys."""

from base64 import b64decode
from typing import Protocol

from ocppj.model.context import Signature
from ocppj.model.errors import CallError, Fault, InvalidPayload, Rule
from ocppj.wire.frames import Frame


class Signer(Protocol):
    """What the session needs of `ocppj.signing.Signing`, which it does not import."""

    @property
    def require(self) -> bool: ...

    def _sign(self, kind: int, action: str, payload: str, *, in_reply_to_signed: bool = False) -> str | None:
        """The payload as a flattened JWS, or None if it goes unsigned."""

    async def _check(self, jws: str, kind: int, action: str, /) -> Signature: ...


def security_error(cause: str) -> CallError:
    return CallError("SecurityError", cause)


async def unwrap(signer: Signer | None, frame: Frame, kind: int, action: str) -> Signature | None:
    """Check a frame's signature if there are keys, and put the signed payload in the place of the JWS."""
    if frame.jws is None:
        if signer is not None and signer.require:
            raise security_error("the message is not signed")
        return None
    signature = Signature(frame.payload) if signer is None else await signer._check(frame.payload, kind, action)
    frame.payload = signed_payload(frame.jws.get("payload"))
    return signature


def signed_payload(encoded: object) -> str:
    try:
        return b64decode(f"{encoded}==", altchars="-_").decode()
    except ValueError:
        raise InvalidPayload([Fault("payload", "not UTF-8 in base64url", Rule.SYNTAX)]) from None
