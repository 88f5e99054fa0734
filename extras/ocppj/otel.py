"""Traces and metrics through OpenTelemetry. Needs the extra `otel`."""

import re
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Final

try:
    from opentelemetry import context, metrics, propagate, trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
except ImportError:
    raise ImportError("ocppj.otel needs ocppj's extra 'otel'") from None

from ocppj import __version__
from ocppj.model.tolerance import Deviation
from ocppj.model.version import Role, Version
from ocppj.session.hooks import OK, Exchange, Monitor

__all__ = ["Telemetry"]

_SECONDS: Final = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_NO_PARENT: Final = context.Context()
_W3C: Final = TraceContextTextMapPropagator()
"""Used beside the global propagator, which may carry no trace at all: `after_reply` tasks continue theirs by it too."""
_MAX_HEADER_BYTES: Final = 2**14
"""For all of a call's trace headers. W3C allows baggage half of that."""
_HEADER_NAME: Final = re.compile(r"(?!nats-|ocppj-)[\w.-]+", re.ASCII | re.IGNORECASE)


class Telemetry:
    """A source of OpenTelemetry traces and metrics for calls and connections.

    Give it as `telemetry=` to a `Csms`, `Station`, `LocalController` or `NatsCluster`. One can serve them all.

    A call through a cluster carries W3C's trace context and whatever the global propagator adds, such as baggage. A
    header is left out if it is not printable ASCII, or would take them all over 16 KiB.

    The bridge's own deviations are not counted, and neither is a call that it refuses to send. When `bridge.call`
    reaches a 2.0.1 station on another node, it tries 2.1 first, which counts as a call that ended in `WrongVersion`.

    Args:
        tracer_provider: Where spans go. By default, to the global provider.
        meter_provider: Where metrics go. By default, to the global provider.
    """

    def __init__(
        self,
        *,
        tracer_provider: trace.TracerProvider | None = None,
        meter_provider: metrics.MeterProvider | None = None,
    ) -> None:
        self._monitor: Monitor = _Instruments(
            trace.get_tracer("ocppj", __version__, tracer_provider),
            metrics.get_meter("ocppj", __version__, meter_provider),
        )


class _Instruments:
    """The tracer and the meters behind a `Telemetry`, as the runtime's `Monitor`."""

    def __init__(self, tracer: trace.Tracer, meter: metrics.Meter) -> None:
        self._tracer = tracer
        self._durations = {
            direction: meter.create_histogram(
                f"rpc.{side}.call.duration",
                "s",
                f"How long {direction} calls took",
                explicit_bucket_boundaries_advisory=_SECONDS,
            )
            for direction, side in (("incoming", "server"), ("outgoing", "client"))
        }
        self._connections = meter.create_up_down_counter("ocpp.connections.open", "{connection}", "Open connections")
        self._refusals = meter.create_counter("ocpp.connections.refused", "{connection}", "Attempts that failed")
        self._deviations = meter.create_counter("ocpp.deviations", "{deviation}", "What a tolerance let through")
        self._queued = meter.create_up_down_counter("ocpp.outbox.depth", "{message}", "Messages still to be delivered")

    def start(self, exchange: Exchange) -> Callable[[], None]:
        return self._begin(exchange)[1]

    @contextmanager
    def around(self, exchange: Exchange) -> Iterator[None]:
        span, end = self._begin(exchange)
        token = context.attach(trace.set_span_in_context(span))
        try:
            yield  # an exception is not recorded, since its text may quote a payload
        finally:
            end()
            context.detach(token)

    def _begin(self, exchange: Exchange) -> tuple[trace.Span, Callable[[], None]]:
        is_incoming, started = exchange.direction == "incoming", time.perf_counter()
        labels = {
            "rpc.system.name": "ocpp",
            "rpc.method": exchange.action or "_OTHER",
            "ocpp.version": exchange.version.name,
            "ocpp.route": exchange.route,
        }
        details = labels | {"ocpp.station.identity": exchange.identity}
        if exchange.message_id is not None:
            details["ocpp.message.id"] = exchange.message_id
        # A connection lives for weeks, so what comes over it does not belong to the trace that it was opened in.
        parent = _NO_PARENT if is_incoming or exchange.route == "relay" else None
        kind = trace.SpanKind.SERVER if is_incoming else trace.SpanKind.CLIENT
        span = self._tracer.start_span(exchange.action or "ocpp", parent, kind, details)

        def end() -> None:
            if exchange.outcome != OK:
                labels["error.type"] = exchange.outcome
                span.set_attribute("error.type", exchange.outcome)
                span.set_status(trace.StatusCode.ERROR)
            self._durations[exchange.direction].record(time.perf_counter() - started, labels)
            span.end()

        return span, end

    def trace_headers(self) -> dict[str, str]:
        headers: dict[str, str] = {}
        _W3C.inject(headers)
        propagate.inject(headers)
        return _bounded(headers)

    @contextmanager
    def within(self, headers: Mapping[str, str]) -> Iterator[None]:
        carrier = _bounded(headers)
        token = context.attach(propagate.extract(carrier, _W3C.extract(carrier, context.get_current())))
        try:
            yield
        finally:
            context.detach(token)

    def connections(self, role: Role, version: Version, change: int) -> None:
        self._connections.add(change, {"ocpp.role": role, "ocpp.version": version.name})

    def refused(self, role: Role, cause: str) -> None:
        self._refusals.add(1, {"ocpp.role": role, "ocpp.cause": cause})

    def deviated(self, version: Version, deviations: Sequence[Deviation]) -> None:
        for kind, count in Counter(deviation.kind._name_ or "" for deviation in deviations).items():
            self._deviations.add(count, {"ocpp.version": version.name, "ocpp.tolerance": kind})

    def queued(self, change: int) -> None:
        self._queued.add(change)


def _bounded(headers: Mapping[str, object]) -> dict[str, str]:
    """The headers that fit, in their order. Each is printable ASCII, and is neither the broker's nor the cluster's."""
    kept, room = {}, _MAX_HEADER_BYTES
    for name, value in headers.items():
        if not isinstance(value, str) or (size := len(f"{name}: \r\n") + len(value)) > room:
            continue
        if _HEADER_NAME.fullmatch(name) and value.isascii() and value.isprintable():
            kept[name], room = value, room - size
    return kept
