import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from ocppj.otel import Telemetry


class Sdk:
    """The real SDK, exporting to memory."""

    def __init__(self):
        self._spans, self._reader = InMemorySpanExporter(), InMemoryMetricReader()
        traces = TracerProvider(shutdown_on_exit=False)
        traces.add_span_processor(SimpleSpanProcessor(self._spans))
        self.tracer = traces.get_tracer("application")
        meters = MeterProvider([self._reader], shutdown_on_exit=False)
        self.telemetry = Telemetry(tracer_provider=traces, meter_provider=meters)

    @property
    def spans(self):
        return self._spans.get_finished_spans()

    def series(self, name, *labels):
        """A metric's values, or its counts, by these labels."""
        found = {}
        for resource in getattr(self._reader.get_metrics_data(), "resource_metrics", ()):
            for metric in resource.scope_metrics[0].metrics:
                for point in metric.data.data_points if metric.name == name else ():
                    key = tuple(point.attributes.get(label) for label in labels)
                    assert key not in found, "it has more series than these labels tell apart"
                    found[key] = point.count if hasattr(point, "count") else point.value
        return found

    def calls(self, side, *labels):
        return self.series(f"rpc.{side}.call.duration", "rpc.method", "error.type", *labels)


@pytest.fixture
def sdk():
    return Sdk()
