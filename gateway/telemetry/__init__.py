"""What the gateway tells its operators: a log, metrics, spans, and the trails of exchanges.

A hop is one request to an authorization server. A trail is the hops that one decision took; it
becomes one audit line, one row of the status page, and the output of `chaingate trace`.
"""

from collections import deque
from collections.abc import Callable
from typing import TYPE_CHECKING

from gateway.telemetry.log import Log
from gateway.telemetry.metrics import Metrics

if TYPE_CHECKING:
    from gateway.telemetry.spans import Spans
    from gateway.telemetry.trail import Trail

Clock = Callable[[], float]


class Telemetry:
    def __init__(self, log: Log, clock: Clock, spans: "Spans | None" = None) -> None:
        self.log = log
        self.clock = clock
        self.spans = spans
        self.metrics = Metrics()
        self.recent: deque[Trail] = deque(maxlen=50)
