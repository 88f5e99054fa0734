"""How a fleet runs: whether its handlers wait, and whether its links have TLS and compression."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache

import trustme


@cache
def _authority() -> trustme.CA:
    return trustme.CA()


@dataclass(frozen=True)
class Shape:
    name: str
    waits: bool = True
    tls: bool = False
    compression: bool = False

    @contextmanager
    def environment(self) -> Iterator[dict[str, str]]:
        """For a server. See servers/settings.py."""
        with _authority().issue_cert("127.0.0.1").private_key_and_cert_chain_pem.tempfile() as pem:
            yield {"BENCH_WAITS": "1" * self.waits, "BENCH_PEM": pem * self.tls}

    def trust(self) -> ssl.SSLContext | None:
        if not self.tls:
            return None
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        _authority().configure_trust(context)
        return context


NEVER_WAITS = Shape("Never waits", waits=False)
WAITS = Shape("Waits")
TLS = Shape("Waits, TLS", tls=True)
COMPRESSED = Shape("Waits, TLS, compression", tls=True, compression=True)
SHAPES = (NEVER_WAITS, WAITS, TLS, COMPRESSED)
