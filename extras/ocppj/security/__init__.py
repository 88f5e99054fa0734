"""Security profiles 1 to 3, the short way: TLS contexts, and checks to call from `authenticate`."""

from typing import TypeVar

from ocppj.model import secrets
from ocppj.security.certificates import check_certificate, server_tls
from ocppj.security.passwords import check_password, hash_authorization_key, hash_password
from ocppj.security.proxies import Proxies
from ocppj.transports.tls import Certificate, client_tls

__all__ = [
    "Certificate",
    "Proxies",
    "check_certificate",
    "check_password",
    "client_tls",
    "hash_authorization_key",
    "hash_password",
    "redact",
    "server_tls",
]

_Payload = TypeVar("_Payload")


def redact(payload: _Payload) -> _Payload:
    """A copy of a payload that is safe to show, with `***` for each password and key, as in a model's repr.

    Args:
        payload: Plain JSON values in wire form, such as `to_dict()` gives, or one string.

    Returns:
        The copy. The payload itself is not changed.
    """
    return secrets.redact(payload)
