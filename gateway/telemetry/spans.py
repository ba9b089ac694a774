"""Spans by OTLP, set up by OpenTelemetry's own environment variables. Needs the `otel` extra."""

import os

from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from gateway import __version__

_W3C = TraceContextTextMapPropagator()


class Span:
    def __init__(self, span: trace.Span) -> None:
        self._span = span
        carrier: dict[str, str] = {}
        _W3C.inject(carrier, trace.set_span_in_context(span))
        self.traceparent = carrier.get("traceparent")

    def end(self, status: int | None, error: str | None, route: str | None = None) -> None:
        if route:
            self._span.set_attribute("chaingate.route", route)
        if status:
            self._span.set_attribute("http.response.status_code", status)
        if error:
            self._span.set_attribute("error.type", error)
            self._span.set_status(trace.StatusCode.ERROR)
        self._span.end()


class Spans:
    def __init__(self) -> None:
        resource = Resource.create({"service.version": __version__})
        if str(resource.attributes["service.name"]).startswith("unknown_service"):
            resource = resource.merge(Resource({"service.name": "chaingate"}))
        # The exporter would otherwise obey a pod's HTTP_PROXY, which may be this very gateway.
        os.environ["no_proxy"] = "*"
        self._provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        self._provider.add_span_processor(BatchSpanProcessor(OTLPSpanExporter()))
        self._tracer = self._provider.get_tracer("chaingate", __version__)

    def server(self, role: str, parent: str | None) -> Span:
        return self._start(role, trace.SpanKind.SERVER, parent, {})

    def client(self, step: str, parent: str | None, route: str, server: str) -> Span:
        attributes = {"chaingate.route": route, "chaingate.server": server}
        return self._start(step, trace.SpanKind.CLIENT, parent, attributes)

    def flush(self) -> None:
        self._provider.force_flush(2000)

    def _start(
        self, name: str, kind: trace.SpanKind, parent: str | None, attributes: dict[str, str]
    ) -> Span:
        context = _W3C.extract({"traceparent": parent} if parent else {})
        return Span(self._tracer.start_span(name, context, kind, attributes))
