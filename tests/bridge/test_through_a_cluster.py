import pytest

from ocppj import Station, bridge, v21, v201
from ocppj.cluster import NatsCluster
from ocppj.testing import connect
from tests.support.broker import Broker
from tests.support.parties import echo, heartbeat, open_csms, transfer


def bridged(cluster):
    return open_csms(heartbeat(v21), bridge.serve_as(v201.VERSION, heartbeat(v21)), cluster=cluster)


@pytest.mark.parametrize("v", [v201, v21])
async def test_call_reaches_a_station_on_another_node(v, monkeypatch):
    monkeypatch.setattr("ocppj.cluster.member.SETTLE_SECONDS", 60)  # the station waits until other nodes can reach it
    with Broker() as broker:
        async with NatsCluster(broker.url) as here, NatsCluster(broker.url) as there:
            async with connect(bridged(there), Station("ws://test/ocpp", "CP1", echo(v, "Station"))) as station:
                await station.call(v.HeartbeatRequest())
                response = await bridge.call(bridged(here), "CP1", transfer(1, v21))
    assert response == v21.DataTransferResponse(status="Accepted", data=1)
