"""For your own tests: connections in memory, and sample messages."""

from ocppj.session.transport import Transport
from ocppj.testing.connecting import connect, connect_raw
from ocppj.testing.samples import sample

__all__ = ["Transport", "connect", "connect_raw", "sample"]
