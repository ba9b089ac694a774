"""Every metric. Each label's value comes from the config or the code, never from a caller."""

from collections.abc import Callable
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

_BUCKETS = (0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_Observers = tuple[Callable[[], None], Callable[[float], None]]


class Metrics:
    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        common: dict[str, Any] = {"namespace": "chaingate", "registry": self.registry}

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(name, meaning, labels, **common)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(name, meaning, labels, **common)

        def histogram(name: str, meaning: str, *labels: str) -> Histogram:
            return Histogram(name, meaning, labels, buckets=_BUCKETS, **common)

        self._requests = counter(
            "requests", "Requests by status; 499 if the caller left first", "role", "route", "code"
        )
        self._latency = histogram(
            "request_duration_seconds", "From a request's head to its answer's", "role", "route"
        )
        self.errors = counter(
            "errors", "The gateway's own errors and refusals", "role", "route", "error"
        )
        self.exchanges = counter(
            "exchanges", "Requests to authorization servers", "route", "step", "server", "outcome"
        )
        self.exchange_latency = histogram(
            "exchange_duration_seconds", "Of requests to authorization servers", "step", "server"
        )
        self.cache_lookups = counter("cache_lookups", "Hits and misses", "cache", "result")
        self.cache_entries = gauge("cache_entries", "Entries held", "cache")
        self.challenges = counter(
            "challenges", "Challenges received, and what was done", "route", "error", "remedy"
        )
        self.server_up = gauge("server_up", "0 while a server's last answer was a fault", "server")
        self.key_set_age = gauge("key_set_age_seconds", "Since the last good fetch", "server")
        self.reloads = counter("config_reloads", "Reloads of the config", "outcome")
        self.reload_ok = gauge("config_last_reload_successful", "0 while the config is bad")
        self.replay_checks = counter("replay_checks", "Ids offered to the store", "kind", "outcome")
        self.replay_entries = gauge("replay_entries", "Ids in the store in memory")
        self.connections = gauge("connections", "Open connections of callers", "role")
        self.log_dropped = counter("log_lines_dropped", "Lines lost to a slow log reader")
        self.reload_ok.set(1)
        for outcome in ("ok", "failed"):
            self.reloads.labels(outcome)
        self._observers: dict[tuple[str, str, int], _Observers] = {}

    def request(self, role: str, route: str, status: int, seconds: float) -> None:
        # Looking labels up in the library costs more than counting.
        if (observers := self._observers.get((role, route, status))) is None:
            observers = self._observers[role, route, status] = (
                self._requests.labels(role, route, status if status < 600 else "other").inc,
                self._latency.labels(role, route).observe,
            )
        observers[0]()
        observers[1](seconds)
