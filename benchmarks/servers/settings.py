"""What the environment tells a server: whether its handlers wait, and the file with its key and certificate."""

import os
import ssl

WAITS = bool(os.environ.get("BENCH_WAITS"))
PEM = os.environ.get("BENCH_PEM") or None


def tls() -> ssl.SSLContext | None:
    if PEM is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(PEM)
    return context
