"""Signed messages (OCPP-J 2.0.1, chapter 7). Needs the extra `signing`."""

import json
import re
import sys
from base64 import urlsafe_b64encode
from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Final, Literal, TypeAlias

import anyio

from ocppj.model.errors import CallError, OcppError
from ocppj.model.handlers import Signature
from ocppj.session.record import PeerLog
from ocppj.wire.codec import security_error

try:
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec, rsa
    from joserfc import jws
    from joserfc.errors import JoseError
    from joserfc.jwk import ECKey, RSAKey
except ImportError as missing:
    raise ImportError("ocppj.signing needs ocppj's extra 'signing'") from missing

__all__ = ["BadSignature", "Signing", "Verified", "verify"]

_Pem: TypeAlias = str | bytes

_LOOKUP_TIMEOUT: Final = 10
_MAX_TRIES: Final = 32
"""Trusted certificates to try on a signature that does not name its own."""
_IS_THUMBPRINT: Final = re.compile(r"[A-Za-z0-9_-]{43}=?").fullmatch
_ACTION, _KIND, _THUMBPRINT = "OCPPAction", "OCPPMessageTypedId", "x5t#S256"


class _Registry(jws.JWSRegistry):
    """joserfc's own limits are 128 kB of payload and 512 bytes of header. `Limits.message_size` bounds ours."""

    max_payload_length = sys.maxsize
    max_header_length = 2**14


_REGISTRY = _Registry(algorithms=["ES256", "RS256", "RS384"], strict_check_header=False)


class BadSignature(OcppError):
    """The error for a JWS that `verify` cannot vouch for. Its text gives the reason."""


@dataclass(frozen=True, slots=True)
class Verified:
    """A message whose signature has been checked, and the certificate that signed it."""

    action: str
    """The name of the action that the signature is for."""
    message_type: int
    """2 for a request, 3 for a response, 6 for a SEND."""
    signer: bytes
    """The certificate, as PEM."""
    payload: str
    """JSON, for a model's `from_json`."""

    def __repr__(self) -> str:
        return f"<Verified {self.action!r}, type {self.message_type}>"


class Signing:
    """The policy for signed messages: what to sign, and whose signatures to believe.

    Give it as `signing=` to a `Csms` or a `Station`. All keys and certificates are PEM text.

    A signature is refused if the payload was changed, its header names another action or message type, its signer is
    unknown, or its algorithm is not ES256, RS256 or RS384. If the header names no certificate, the first 32 in
    `trusted` that have the right kind of key are tried, and `lookup` is not asked.

    Args:
        key: The unencrypted private key to sign with: EC on P-256, or RSA of 2048 bits or more. Without it, nothing
            is signed.
        certificate: The certificate of `key`. Each signature names it by its thumbprint.
        algorithm: The JWS algorithm. By default, ES256 for an EC key and RS256 for an RSA key.
        actions: The names of the actions to sign. By default, all. The reply to a signed request is always signed.
        trusted: The certificates whose signatures are believed. With neither these nor `lookup`, a signed message
            is accepted unchecked.
        lookup: An async function that is given the `x5t#S256` of a signer who is not in `trusted`, and returns
            that certificate or None. It has 10 seconds.
        require: Whether to refuse a message that is not signed. 1.6 is then not negotiated, since it cannot be signed.

    Raises:
        ValueError: A key or certificate is unusable, only one of the two is given, or `require` is set with nobody
            to trust.
        TypeError: `actions` or `trusted` is one item, and not a list.
    """

    def __init__(
        self,
        *,
        key: _Pem | None = None,
        certificate: _Pem | None = None,
        algorithm: Literal["ES256", "RS256", "RS384"] | None = None,
        actions: Collection[str] | None = None,
        trusted: Iterable[_Pem] = (),
        lookup: Callable[[str], Awaitable[_Pem | None]] | None = None,
        require: bool = False,
    ) -> None:
        if (key is None) != (certificate is None):
            raise ValueError("signing needs both key and certificate")
        if isinstance(actions, str):
            raise TypeError("actions is a list of names, not one name")
        self._own = _SigningKey(key, certificate, algorithm) if key is not None and certificate is not None else None
        self._actions = None if actions is None else frozenset(actions)
        self._trusted = _by_thumbprint(trusted)
        self._lookup = lookup
        self._require = require
        self._log = PeerLog("-")
        if require and not self._trusted and lookup is None:
            raise ValueError("require=True needs trusted certificates or a lookup")

    @property
    def require(self) -> bool:
        """Whether a message that is not signed is refused."""
        return self._require

    def _sign(self, kind: int, action: str, payload: str, *, in_reply_to_signed: bool = False) -> str | None:
        if self._own is None or not (in_reply_to_signed or self._actions is None or action in self._actions):
            return None
        return self._own.sign(kind, action, payload)

    async def _check(self, text: str, kind: int, action: str) -> Signature:
        if not self._trusted and self._lookup is None:
            return Signature(text)
        try:
            signed = _UnverifiedJws(text)
            verified = await self._verify(signed)
        except BadSignature as error:
            raise security_error(str(error)) from None
        if (verified.action, verified.message_type) != (action, kind):
            raise security_error("the signature is for another action or message type")
        return Signature(text, verified.signer, verified=True)

    async def _verify(self, signed: "_UnverifiedJws") -> Verified:
        if signed.thumbprint is None:  # many tries on a long payload would hold up the event loop
            return await anyio.to_thread.run_sync(signed.verify_with_any, self._trusted.values())
        return signed.verify(self._trusted.get(signed.thumbprint) or await self._look_up(signed.thumbprint))

    async def _look_up(self, thumbprint: str) -> "_SignerCertificate | None":
        if self._lookup is None:
            return None
        try:
            with anyio.fail_after(_LOOKUP_TIMEOUT):
                found = await self._lookup(thumbprint)
            return None if found is None else _by_thumbprint([found]).get(thumbprint)
        except Exception:
            self._log.exception("the look-up of a signer failed")
            raise CallError("InternalError", "the signer could not be looked up") from None


def verify(jws: str, trusted: Iterable[_Pem]) -> Verified:
    """Check a stored signature, with no connection.

    Args:
        jws: The text of a `Signature.jws`.
        trusted: The certificates whose signatures are believed, as PEM text.

    Returns:
        What was signed, and by whom.

    Raises:
        BadSignature: The JWS is malformed, its signer is not trusted, or the signature does not match.
        ValueError: One of `trusted` is no usable certificate.
    """
    signed, signers = _UnverifiedJws(jws), _by_thumbprint(trusted)
    if signed.thumbprint is None:
        return signed.verify_with_any(signers.values())
    return signed.verify(signers.get(signed.thumbprint))


class _SignerCertificate:
    """A signer's certificate, with its thumbprint and public key."""

    def __init__(self, certificate: x509.Certificate) -> None:
        self.pem = certificate.public_bytes(serialization.Encoding.PEM)
        self.thumbprint = urlsafe_b64encode(certificate.fingerprint(hashes.SHA256())).rstrip(b"=").decode()
        self.public_key = certificate.public_key()
        self.key = _jose_key(self.public_key)


class _SigningKey:
    """This side's private key, which signs in the name of its certificate."""

    def __init__(self, key: _Pem, certificate: _Pem, algorithm: str | None) -> None:
        try:
            private = serialization.load_pem_private_key(_as_bytes(key), password=None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            raise ValueError("key is not an unencrypted private key in PEM") from None
        self._signer = _SignerCertificate(_certificates(certificate)[0])
        if private.public_key() != self._signer.public_key:
            raise ValueError("the key does not belong to the certificate")
        self._key = _jose_key(private)
        fitting = ("ES256",) if isinstance(self._key, ECKey) else ("RS256", "RS384")
        self._algorithm = algorithm or fitting[0]
        if self._algorithm not in fitting:
            raise ValueError(f"this key signs with {' or '.join(fitting)}")

    def sign(self, kind: int, action: str, payload: str) -> str:
        header = {"alg": self._algorithm, _ACTION: action, _KIND: kind, _THUMBPRINT: self._signer.thumbprint}
        parts = jws.serialize_compact(header, payload, self._key, registry=_REGISTRY).split(".")
        return json.dumps(dict(zip(("protected", "payload", "signature"), parts, strict=True)), separators=(",", ":"))


class _UnverifiedJws:
    """A flattened JWS, not yet believed. Only its protected header is read."""

    def __init__(self, text: str) -> None:
        try:
            parts = json.loads(text)
            compact = ".".join([parts["protected"], parts["payload"], parts["signature"]])
            self._jws = jws.extract_compact(compact.encode(), registry=_REGISTRY)
            self._header = dict(self._jws.headers())
        except (JoseError, ValueError, LookupError, TypeError, RecursionError):
            raise BadSignature("not a flattened JWS") from None
        thumbprint = self._header.get(_THUMBPRINT)
        if thumbprint is not None and not (isinstance(thumbprint, str) and _IS_THUMBPRINT(thumbprint)):
            raise BadSignature(f"the header has no usable {_THUMBPRINT}")
        if "crit" in self._header or "b64" in self._header:
            raise BadSignature("the header uses an extension")
        self.thumbprint: str | None = thumbprint and thumbprint.rstrip("=")

    def verify_with_any(self, signers: Iterable[_SignerCertificate]) -> Verified:
        """For a header that names no signer, which section 7.4 allows."""
        kind = ECKey if self._header.get("alg") == "ES256" else RSAKey
        fitting = [signer for signer in signers if isinstance(signer.key, kind)]
        for signer in fitting[:_MAX_TRIES]:
            if self._is_by(signer):
                return self.verify(signer)
        tried = "none" if len(fitting) <= _MAX_TRIES else f"none of the first {_MAX_TRIES}"
        raise BadSignature(
            f"the header has no {_THUMBPRINT}, and {tried} of the trusted certificates made the signature"
        )

    def verify(self, signer: _SignerCertificate | None) -> Verified:
        if signer is None:
            raise BadSignature("the signer is unknown")
        if not self._is_by(signer):
            raise BadSignature("the signature does not match")
        try:
            payload = self._jws.payload.decode()
        except ValueError:
            raise BadSignature("the payload is not UTF-8") from None
        action, kind = self._header.get(_ACTION), self._header.get(_KIND)
        if not isinstance(action, str) or kind not in (2, 3, 6, "2", "3", "6"):
            raise BadSignature(f"the header lacks {_ACTION} or {_KIND}")
        return Verified(action, int(kind), signer.pem, payload)

    def _is_by(self, signer: _SignerCertificate) -> bool:
        try:
            return jws.validate_compact(self._jws, signer.key, registry=_REGISTRY)
        except (JoseError, ValueError, TypeError):
            raise BadSignature(
                "the algorithm is not ES256, RS256 or RS384 with a fitting key, or a part is malformed"
            ) from None


def _as_bytes(pem: _Pem) -> bytes:
    if not isinstance(pem, str | bytes):
        raise TypeError(f"expected PEM text, got a {type(pem).__name__}")
    return pem.encode() if isinstance(pem, str) else pem


def _certificates(pem: _Pem) -> list[x509.Certificate]:
    try:
        return x509.load_pem_x509_certificates(_as_bytes(pem))
    except ValueError:
        raise ValueError("not a certificate in PEM") from None


def _by_thumbprint(pems: Iterable[_Pem]) -> dict[str, _SignerCertificate]:
    """Of a chain, only the first certificate is a signer."""
    if isinstance(pems, str | bytes):
        raise TypeError("trusted is a list of certificates, not one certificate")
    signers = (_SignerCertificate(_certificates(pem)[0]) for pem in pems)
    return {signer.thumbprint: signer for signer in signers}


def _jose_key(key: object) -> ECKey | RSAKey:
    if isinstance(key, ec.EllipticCurvePrivateKey | ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return ECKey.import_key(key)
    if isinstance(key, rsa.RSAPrivateKey | rsa.RSAPublicKey) and key.key_size >= 2048:
        return RSAKey.import_key(key)
    raise ValueError("a signing key is EC on P-256, or RSA of 2048 bits or more")
