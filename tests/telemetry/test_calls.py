"""Spans and metrics of calls."""

import anyio
import pytest
from opentelemetry import baggage, context, propagate
from opentelemetry.propagators.composite import CompositePropagator
from opentelemetry.trace import SpanKind, StatusCode

from ocppj import CallError, CallTimeout, Limits, LocalController, NotConnected, Station, Tolerance, allow_anyone, v16
from ocppj.cluster import NatsCluster
from ocppj.testing import connect, connect_raw
from tests.support.broker import Broker
from tests.support.network import charger, serving
from tests.support.parties import (
    RESET,
    ask,
    call,
    echo,
    handler,
    hear,
    heartbeat,
    open_csms,
    transfer,
    transfer_call,
    until,
)


def station(**options):
    return Station("ws://test/ocpp", "CP1", echo(v16, "Station"), **options)


async def test_a_handlers_own_spans_its_calls_and_its_follow_ups_nest_under_the_call(sdk):
    async def later():
        sdk.tracer.start_span("later").end()

    async def before(request, context):
        sdk.tracer.start_span("database").end()
        context.after_reply(later)
        await context.peer.call(transfer("down"), message_id="d")

    with sdk.tracer.start_as_current_span("the whole connection"):
        async with connect(open_csms(echo(before=before), telemetry=sdk.telemetry), station()) as link:
            await link.call(transfer("up"), message_id="u")
            await until(lambda: len(sdk.spans) == 4)
    database, down, up, follow_up, _ = sdk.spans
    assert (up.name, up.kind, up.parent, down.kind) == ("DataTransfer", SpanKind.SERVER, None, SpanKind.CLIENT)
    assert {span.parent.span_id for span in (database, down, follow_up)} == {up.context.span_id}
    assert dict(up.attributes) == {
        "rpc.system.name": "ocpp",
        "rpc.method": "DataTransfer",
        "ocpp.version": "1.6",
        "ocpp.route": "direct",
        "ocpp.station.identity": "CP1",
        "ocpp.message.id": "u",
    }


async def test_every_refusal_is_counted_and_a_peer_can_make_no_series_and_leak_no_text(sdk):
    def fail(request, context):
        raise ValueError(request.id_tag)

    csms = open_csms(heartbeat(), handler(v16.AuthorizeHandler, fail), telemetry=sdk.telemetry)
    for number in range(3):
        async with connect_raw(csms, f"CP{number}", v16.VERSION) as socket:
            for text in (
                call(f"a{number}", "Heartbeat"),
                call("b", f"hunter{number}"),
                call("c", "Heartbeat", {"hunter": 1}),
                call("d", "Authorize", {"idTag": "hunter"}),
                call("e", "StopTransaction", {"hunter": 1}),
                "hunter",
            ):
                await ask(socket, text)
    assert sdk.calls("server") == {
        ("Heartbeat", None): 3,
        ("_OTHER", "NotImplemented"): 3,
        ("Heartbeat", "FormationViolation"): 3,
        ("Authorize", "InternalError"): 3,
        ("StopTransaction", "NotSupported"): 3,
        ("_OTHER", "FormationViolation"): 3,
    }
    assert [span.status.status_code for span in sdk.spans].count(StatusCode.ERROR) == 15
    assert not any("hunter" in span.to_json() for span in sdk.spans)


async def test_outgoing_calls_are_counted_by_how_they_ended(sdk):
    csms = open_csms(telemetry=sdk.telemetry)
    with pytest.raises(NotConnected):
        await csms.call("CP1", RESET)
    async with connect_raw(csms, "CP1", v16.VERSION) as socket:
        await ask(socket, call("a", "Heartbeat"))

        async def refuse():
            await socket.send(f'[4,"{(await hear(socket))[1]}","MadeUp","",{{}}]')

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(refuse)
            with pytest.raises(CallError):
                await csms.call("CP1", RESET)
        with pytest.raises(CallTimeout):
            await csms.call("CP1", RESET, timeout=0.01)
    assert sdk.calls("client") == {("Reset", each): 1 for each in ("NotConnected", "GenericError", "CallTimeout")}


async def test_a_station_measures_both_directions(sdk):
    csms = open_csms()
    async with connect(csms, station(telemetry=sdk.telemetry)) as link:
        await link.call(v16.HeartbeatRequest())
        await csms.call("CP1", transfer("x"))
    assert (sdk.calls("client"), sdk.calls("server")) == ({("Heartbeat", None): 1}, {("DataTransfer", None): 1})


async def test_deviations_are_counted_by_kind(sdk):
    async with connect_raw(open_csms(tolerance=Tolerance.ALL, telemetry=sdk.telemetry), "CP1", v16.VERSION) as socket:
        await ask(socket, call("a", "DataTransfer", {"vendorId": 1, "x": 1, "y": 1}))
    assert sdk.series("ocpp.deviations", "ocpp.tolerance") == {("SCALAR_TYPES",): 1, ("EXTRA_FIELDS",): 2}


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_call_through_the_cluster_is_one_trace(sdk, monkeypatch):
    monkeypatch.setattr("ocppj.cluster.member.SETTLE_SECONDS", 60)  # the station waits until other nodes can reach it
    with Broker() as broker:
        async with NatsCluster(broker.url, telemetry=sdk.telemetry) as here, NatsCluster(broker.url) as there:
            async with connect(open_csms(cluster=there, telemetry=sdk.telemetry), station()) as link:
                await link.call(v16.HeartbeatRequest())
                with sdk.tracer.start_as_current_span("route"):
                    await here.call("CP1", transfer("x"))
    _, sent, hop, route = sdk.spans
    assert (sent.parent.span_id, hop.parent.span_id) == (hop.context.span_id, route.context.span_id)
    assert sent.context.trace_id == route.context.trace_id
    assert sdk.calls("client", "ocpp.route") == {
        ("DataTransfer", None, "direct"): 1,
        ("DataTransfer", None, "cluster"): 1,
    }


class Custom(CompositePropagator):
    """A propagator that sends these headers, and notes those that it is given."""

    def __init__(self, headers):
        super().__init__([])
        self.headers, self.received = headers, None

    def inject(self, carrier, context=None, setter=None):
        carrier.update(self.headers)

    def extract(self, carrier, context=None, getter=None):
        self.received = dict(carrier)
        return context


@pytest.fixture
def use_propagator():
    earlier = propagate.get_global_textmap()
    yield propagate.set_global_textmap
    propagate.set_global_textmap(earlier)


async def baggage_at_the_other_node(sdk, monkeypatch):
    seen = {}

    async def note(call, proceed):
        seen.update(baggage.get_all())
        return await proceed(call.request)

    monkeypatch.setattr("ocppj.cluster.member.SETTLE_SECONDS", 60)
    with Broker() as broker:
        async with NatsCluster(broker.url, telemetry=sdk.telemetry) as here, NatsCluster(broker.url) as there:
            async with connect(open_csms(cluster=there, telemetry=sdk.telemetry, middleware=[note]), station()) as link:
                await link.call(v16.HeartbeatRequest())
                token = context.attach(baggage.set_baggage("tenant", "a b\r\né"))
                await here.call("CP1", transfer("x"))
                context.detach(token)
    return seen


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_baggage_reaches_the_other_node(sdk, monkeypatch):
    assert await baggage_at_the_other_node(sdk, monkeypatch) == {"tenant": "a b\r\né"}


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_the_global_propagator_is_used_and_cannot_break_the_call_or_its_trace(sdk, monkeypatch, use_propagator):
    unfit = {"big": "x" * 2**21, "line": "a\r\nb: c", "a b": "1", "wide": "é", "Nats-Msg-Id": "1", "number": 1}
    use_propagator(propagator := Custom(unfit | {"x-tenant": "acme"}))
    assert await baggage_at_the_other_node(sdk, monkeypatch) == {}
    assert propagator.received.keys() == {"traceparent", "x-tenant"}
    _, sent, hop = sdk.spans
    assert sent.parent.span_id == hop.context.span_id


def test_what_is_taken_from_another_nodes_headers_is_bounded(sdk, use_propagator):
    use_propagator(propagator := Custom({}))
    with sdk.telemetry._monitor.within({f"h{number}": "x" * 1000 for number in range(1000)} | {"last": "1"}):
        assert len(propagator.received) == 17
        assert propagator.received["last"] == "1"


@pytest.mark.parametrize("anyio_backend", ["asyncio"])
async def test_a_local_controller_measures_what_it_relays_and_forgets_what_is_never_answered(sdk):
    async def never(request, context):
        await anyio.sleep_forever()

    async with serving(open_csms(heartbeat(), echo(before=never), limits=Limits(grace=0.01))) as upstream:
        options = {"versions": [v16.VERSION], "limits": Limits(incoming_calls=2), "telemetry": sdk.telemetry}
        async with serving(LocalController(upstream, authenticate=allow_anyone, **options)) as url:
            async with charger(url) as socket:
                await ask(socket, call("a", "Heartbeat"))
                await ask(socket, call("b", "Whatever"))
                assert sdk.series("ocpp.connections.open") == {(): 1}
                for message_id in "cde":
                    await socket.send(transfer_call(message_id))
                await until(lambda: len(sdk.spans) == 3)
            await until(lambda: len(sdk.spans) == 5)
    assert sdk.calls("server", "ocpp.route") == {
        ("Heartbeat", None, "relay"): 1,
        ("_OTHER", "NotImplemented", "relay"): 1,
        ("DataTransfer", "CallTimeout", "relay"): 1,
        ("DataTransfer", "ConnectionLost", "relay"): 2,
    }
    await until(lambda: sdk.series("ocpp.connections.open") == {(): 0})


def test_anything_else_is_refused_as_telemetry():
    with pytest.raises(TypeError, match="ocppj.otel.Telemetry"):
        open_csms(telemetry=True)
