import pytest

from tests.support.broker import Broker


@pytest.fixture
def broker():
    with Broker() as running:
        yield running


@pytest.fixture(autouse=True)
def routable(monkeypatch):
    """A station's first call is answered only once other nodes can reach it, however busy the machine."""
    monkeypatch.setattr("ocppj.cluster.member.SETTLE_SECONDS", 60)
