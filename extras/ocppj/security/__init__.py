"""Security profiles 1 to 3, the short way: TLS contexts, and checks to call from `authenticate`."""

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
    "server_tls",
]
