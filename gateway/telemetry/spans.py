"""Spans by OTLP, set up by OpenTelemetry's own environment variables. Needs the `otel` extra."""

import os
import threading

from opentelemetry import trace
from opentelemetry.exporter.otlp.proto.http.trace_exporter import OTLPSpanExporter
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import BatchSpanProcessor
from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator

from gateway import __version__

_W3C = TraceContextTextMapPropagator()
_FLUSH_TIMEOUT = 2


class Span:
    def __init__(self, span: trace.Span, name: str, kind: trace.SpanKind) -> None:
        self._span, self._name = span, name
        # OpenTelemetry's HTTP conventions: a 4xx is the client's error, and not the server's.
        self._least_error = 500 if kind is trace.SpanKind.SERVER else 400
        carrier: dict[str, str] = {}
        _W3C.inject(carrier, trace.set_span_in_context(span))
        self.traceparent = carrier.get("traceparent")

    def end(self, status: int | None, error: str | None, route: str | None = None) -> None:
        span = self._span
        if route:
            span.update_name(f"{self._name} {route}")
            span.set_attribute("chaingate.route", route)
        if status:
            span.set_attribute("http.response.status_code", status)
        if error:
            span.set_attribute("error.type", error)
        refused = 400 <= (status or 0) < self._least_error
        if (error and not refused) or (status or 0) >= self._least_error:
            span.set_status(trace.StatusCode.ERROR)
        span.end()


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

    def server(self, role: str, parent: str | None) -> Span | None:
        """Probes and scrapes are not traced."""
        return None if role == "admin" else self._start(role, trace.SpanKind.SERVER, parent, {})

    def client(self, step: str, parent: str | None, route: str, server: str) -> Span:
        attributes = {"chaingate.route": route, "chaingate.server": server}
        return self._start(step, trace.SpanKind.CLIENT, parent, attributes)

    def flush(self) -> None:
        """The SDK ignores its own timeout, and a dead collector must not hold up the exit."""
        flushing = threading.Thread(target=self._provider.force_flush, daemon=True)
        flushing.start()
        flushing.join(_FLUSH_TIMEOUT)

    def _start(
        self, name: str, kind: trace.SpanKind, parent: str | None, attributes: dict[str, str]
    ) -> Span:
        context = _W3C.extract({"traceparent": parent} if parent else {})
        return Span(self._tracer.start_span(name, context, kind, attributes), name, kind)
