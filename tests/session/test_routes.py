"""Mistakes in handlers and settings are exceptions at construction."""

import ssl

import pytest

from ocppj import Admission, Backoff, Csms, Limits, LocalController, Station, allow_anyone, v16, v21, v201
from tests.support.parties import echo, heartbeat, open_csms


class Misspelt(v16.HeartbeatHandler):
    async def on_heart_beat(self, request, context): ...


class Blocking(v16.HeartbeatHandler):
    def on_heartbeat(self, request, context): ...


class Short(v16.HeartbeatHandler):
    async def on_heartbeat(self, request): ...


class Forgot(v16.HeartbeatHandler):
    async def on_heartbeat(self, request, context): ...
    async def on_stop_transaction(self, request, context): ...


class Both(v16.HeartbeatHandler, v201.HeartbeatHandler):
    async def on_heartbeat(self, request, context): ...


def station(url="ws://host", identity="CP1", **options):
    return Station(url, identity, **{"versions": [v16.VERSION]} | options)


@pytest.mark.parametrize(
    ("build", "text"),
    [
        (Misspelt, "abstract"),
        (lambda: open_csms(Blocking()), "async def"),
        (lambda: open_csms(Short()), r"\(request, context\)"),
        (lambda: open_csms(Forgot()), "inherit StopTransactionHandler"),
        (lambda: open_csms(Both()), "two versions"),
        (lambda: open_csms(Forgot), "an instance"),
        (lambda: open_csms(object()), "no handler protocol"),
        (lambda: open_csms(echo(side="Station")), "not for a csms"),
        (lambda: Station("ws://host", "CP1", heartbeat()), "not for a station"),
        (lambda: open_csms(heartbeat(), heartbeat()), "two handlers"),
        (lambda: open_csms(heartbeat(), versions=[v21.VERSION]), "not in versions"),
        (lambda: open_csms(versions=[v16]), "v16.VERSION"),
        (lambda: open_csms(authenticate=None), "allow_anyone"),
        (lambda: Csms(heartbeat()), "authenticate"),
        (lambda: Csms(authenticate=allow_anyone), "no version"),
        (lambda: open_csms(ping_interval=-1), "ping_interval"),
        (lambda: Admission(ping_interval=-1), "ping_interval"),
        (lambda: Admission(ping_timeout=0), "ping_timeout"),
        (lambda: Admission(registration="accepted"), "Accepted"),
        (lambda: station(ping_interval=-1), "ping_interval"),
        (lambda: station("http://host"), "ws://"),
        (lambda: station("ws://user:s3cret@host"), "credentials"),
        (lambda: station(tls=ssl.create_default_context()), "wss://"),
        (lambda: station(identity="a:b"), "colon"),
        (lambda: station(identity="x" * 49), "48"),
        (lambda: station(identity=".."), r"\.\."),
        (lambda: Backoff(-1), "negative"),
        (lambda: Limits(grace=0), "grace"),
        (lambda: Limits(nesting=1000), "128"),
        (lambda: LocalController("ws://host", authenticate=allow_anyone, watcher=print), "versions"),
    ],
)
def test_refused(build, text):
    with pytest.raises((TypeError, ValueError), match=text) as caught:
        build()
    assert "s3cret" not in str(caught.value)
