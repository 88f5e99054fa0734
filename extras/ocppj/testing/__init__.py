"""For your own tests: connections in memory, sample messages, and handlers that agree to everything."""

from ocppj.session.transport import Transport
from ocppj.testing.answers import accepting
from ocppj.testing.connecting import connect, connect_raw
from ocppj.testing.samples import sample

__all__ = ["Transport", "accepting", "connect", "connect_raw", "sample"]
