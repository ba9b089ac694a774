"""The log: one event a line, as JSON unless a person is watching."""

import logging
import os
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from gateway.oauth.messages import redact
from gateway.oauth.values import JsonObject, dumps

_RANKS = {"debug": 0, "info": 1, "warning": 2, "error": 3, "audit": 4, "access": 4}
_MAX_FIELD = 2000
_MAX_BACKLOG = 4 * 2**20


class Log:
    def __init__(self, sink: Callable[[JsonObject], None]) -> None:
        self._sink = sink
        self.level = "info"
        self.access = False

    def write(self, level: str, event: str, **fields: Any) -> None:
        if _RANKS[level] >= _RANKS[self.level]:
            now = datetime.now(UTC).isoformat(timespec="milliseconds")
            line = {"time": now, "level": level, "event": event}
            for name, value in fields.items():
                if value is not None:
                    line[name] = value[:_MAX_FIELD] if isinstance(value, str) else value
            self._sink(line)

    def crash(self, error: BaseException, **fields: Any) -> None:
        """Where it happened, but not its message, which may quote a token."""
        frames = traceback.extract_tb(error.__traceback__)[-12:]
        stack = [f"{frame.filename}:{frame.lineno} {frame.name}" for frame in frames]
        self.write("error", "internal_error", type=type(error).__name__, stack=stack, **fields)


class LibraryHandler(logging.Handler):
    """Brings the warnings of libraries into the log."""

    def __init__(self, log: Log) -> None:
        super().__init__(logging.WARNING)
        self._log = log

    def emit(self, record: logging.LogRecord) -> None:
        if record.exc_info and record.exc_info[1]:
            self._log.crash(record.exc_info[1], library=record.name)
        else:
            message = redact(record.getMessage().partition("\n")[0], ())
            self._log.write("warning", "library", library=record.name, detail=message)


class Writer:
    """Writes from a thread. When the reader falls behind, lines are dropped and counted."""

    def __init__(self, descriptor: int) -> None:
        self.on_drop: Callable[[], None] = lambda: None
        self._descriptor = descriptor
        self._format = _for_people if os.isatty(descriptor) else dumps
        self._lines: deque[str] = deque()
        self._queued = self._written = 0
        self._wake = threading.Event()
        threading.Thread(target=self._run, name="log", daemon=True).start()

    def __call__(self, line: JsonObject) -> None:
        if self._queued - self._written > _MAX_BACKLOG:
            self.on_drop()
            return
        written = self._format(line) + "\n"
        self._queued += len(written)
        self._lines.append(written)
        if not self._wake.is_set():
            self._wake.set()

    def flush(self, timeout: float = 1) -> None:
        deadline = time.monotonic() + timeout
        while self._written < self._queued and time.monotonic() < deadline:
            time.sleep(0.005)

    def _run(self) -> None:
        while self._wake.wait():
            self._wake.clear()
            batch = "".join([self._lines.popleft() for _ in range(len(self._lines))])
            rest = memoryview(batch.encode())
            while rest:
                try:
                    rest = rest[os.write(self._descriptor, rest) :]
                except BlockingIOError:
                    time.sleep(0.05)
                except OSError:
                    self.on_drop()
                    break
            self._written += len(batch)
            time.sleep(0.02)  # Lets lines gather, so that a busy gateway switches threads seldom.


def _for_people(line: JsonObject) -> str:
    # As JSON, text from outside cannot carry a line break or a terminal's escape.
    fields = " ".join(f"{name}={dumps(value)}" for name, value in list(line.items())[3:])
    return f"{line['time'][11:23]} {line['level']:7} {line['event']} {fields}"
