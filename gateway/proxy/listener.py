"""A listening socket. It outlives reloads: only its role, TLS and limits are swapped."""

import asyncio
import socket
import ssl
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import islice
from time import perf_counter
from typing import Any, Protocol

from aiohttp.web import Server

from gateway.config.root import Limits
from gateway.config.types import Address
from gateway.errors import Code, Fault
from gateway.proxy.call import Call
from gateway.proxy.connection import Connection
from gateway.proxy.message import Reply, serialise
from gateway.proxy.problem import problem
from gateway.telemetry import Telemetry
from gateway.telemetry.trail import Trail, trace_id

Opener = Callable[["Listener", socket.socket], Awaitable[None]]

_BACKLOG = 2048
_MAX_SHED = 256


class Role(Protocol):
    async def handle(self, call: Call) -> Reply | None:
        """None if it has answered the call itself."""

    def explain(self, call: Call, fault: Fault) -> Reply: ...


def bind(address: Address) -> socket.socket:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    both = address.host == "::" and socket.has_dualstack_ipv6()
    sock = socket.create_server(address, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
    sock.setblocking(False)
    return sock


def loopback_addresses() -> list[str]:
    try:
        bind(Address("::1", 0)).close()
    except OSError:  # The pod has no IPv6.
        return ["127.0.0.1"]
    return ["127.0.0.1", "::1"]


class Listener:
    role: Role
    limits: Limits
    tls: ssl.SSLContext | None = None
    opener: Opener | None = None
    """Takes each new socket in place of `adopt`."""

    def __init__(self, name: str, sock: socket.socket, telemetry: Telemetry) -> None:
        self.name = name
        self.address = Address(*sock.getsockname()[:2])
        self.telemetry = telemetry
        self.draining = False
        self.connections: dict[Connection, None] = {}
        """Roughly from the longest unused to the latest."""
        serve: Any = self.serve
        self.server = Server(serve, handler_cancellation=True)
        self._loop = asyncio.get_running_loop()
        self._sock = sock
        self._opening: dict[asyncio.Task[None], None] = {}
        self._shed = 0
        self._listen()

    def _listen(self) -> None:
        if not self.draining:
            self._loop.add_reader(self._sock.fileno(), self._accept)

    def _accept(self) -> None:
        for _ in range(64):
            try:
                sock, _ = self._sock.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:  # Out of descriptors: trying again at once would spin.
                self.telemetry.log.write("error", "accept_failed", detail=error.strerror)
                self._loop.remove_reader(self._sock.fileno())
                self._loop.call_later(0.5, self._listen)
                return
            sock.setblocking(False)
            if self._make_room():
                task = self._loop.create_task(self._open(sock))
                self._opening[task] = None
                task.add_done_callback(lambda task: self._opening.pop(task, None))
            else:
                self._turn_away(sock)

    def _make_room(self) -> bool:
        """Connections that are doing nothing give way to a new one."""
        if len(self.connections) + len(self._opening) < self.limits.connections:
            return True
        if self.tls and len(self._opening) > len(self.connections):
            oldest = next(iter(self._opening))
            del self._opening[oldest]
            oldest.cancel()
            return True
        for connection in list(islice(self.connections, 256)):
            del self.connections[connection]
            if connection.idle:
                connection.abort()
                return True
            self.connections[connection] = None
        return False

    def _turn_away(self, sock: socket.socket) -> None:
        self.telemetry.metrics.errors.labels(self.name, "", Code.overloaded.name).inc()
        if self.tls or self._shed >= _MAX_SHED:
            sock.close()
            return
        reply = problem(Fault(Code.overloaded), "", detailed=False)
        fields = [*reply.fields, (b"Content-Length", b"%d" % len(reply.body))]
        head = serialise(b"HTTP/1.1 503 Service Unavailable", [*fields, (b"Connection", b"close")])
        with suppress(OSError):
            sock.send(head + reply.body)
            sock.shutdown(socket.SHUT_WR)

        def close() -> None:
            self._shed -= 1
            sock.close()

        # Closing with the request unread sends a reset, so the answer is given time to be read.
        self._shed += 1
        self._loop.call_later(0.5, close)

    async def _open(self, sock: socket.socket) -> None:
        with suppress(OSError):  # A failed handshake, or a caller that left.
            await (self.opener(self, sock) if self.opener else self.adopt(sock, self.tls))

    async def adopt(
        self, sock: socket.socket, tls: ssl.SSLContext | None, intercepted: str | None = None
    ) -> None:
        await self._loop.connect_accepted_socket(
            lambda: Connection(self, intercepted),
            sock,
            ssl=tls,
            ssl_handshake_timeout=self.limits.head_timeout if tls else None,
        )

    async def serve(self, call: Call) -> None:
        began, role, telemetry = perf_counter(), self.role, self.telemetry
        span = telemetry.spans.server(self.name, call.traceparent) if telemetry.spans else None
        if span:
            call.traceparent = span.traceparent
        outcome = None
        try:
            call.check()
            if reply := await role.handle(call):
                call.reply(reply)
        except Exception as error:
            outcome = self._fail(call, role, error)
        finally:
            if call.body:
                call.body.release()
                call.body = None  # In a cycle, its buffers would wait for the collector.
            if self.connections.pop(call.connection, True) is None:
                self.connections[call.connection] = None
            status, seconds = call.status or 499, (call.answered or perf_counter()) - began
            telemetry.metrics.request(self.name, call.route, status, seconds)
            if span:
                span.end(status, outcome, call.route)
            if telemetry.log.access and self.name != "admin":
                self._log_access(call, status, seconds)

    def refuse(self, call: Call, fault: Fault) -> None:
        """What is no request that a role could be shown."""
        call.keep_alive = False
        self.report(fault, "", call.peer)
        call.reply(problem(fault, "", detailed=False))
        self.telemetry.metrics.request(self.name, "", call.status, 0)

    def _fail(self, call: Call, role: Role, error: Exception) -> str:
        fault = self.telemetry.log.as_fault(error, role=self.name, route=call.route)
        self.report(fault, call.route, call.peer, call.traceparent)
        if call.status:
            call.abort()
        else:
            call.reply(role.explain(call, fault))
        return fault.code.name

    def _log_access(self, call: Call, status: int, seconds: float) -> None:
        self.telemetry.log.write(
            "access",
            "request",
            role=self.name,
            route=call.route,
            peer=call.peer,
            method=call.method,
            path=call.path,
            status=status,
            trace_id=trace_id(call.traceparent),
            ms=round(seconds * 1000, 1),
        )

    def report(self, fault: Fault, route: str, peer: str, traceparent: str | None = None) -> None:
        self.telemetry.metrics.errors.labels(self.name, route, fault.code.name).inc()
        event = "refusal" if fault.code.status < 500 else "fault"
        with Trail(self.telemetry, event, self.name, route, traceparent) as trail:
            trail.fail(fault)
            trail.about(fault.subject or {})
            trail.note(peer=peer)

    async def drain(self, deadline: float) -> None:
        """Stop accepting, and let what is under way finish until `deadline` on the loop's clock."""
        if not self.draining:
            self._accept()  # Callers in the backlog believe that they are connected.
            self.draining = True
            self._loop.remove_reader(self._sock.fileno())
            self._sock.close()
        # A busy caller's next request may be on its way. It is answered with `Connection: close`.
        settled = self._loop.time() + 0.5
        while (self.connections or self._opening) and self._loop.time() < deadline:
            if self._loop.time() > settled:
                for connection in [c for c in self.connections if c.quiet]:
                    connection.force_close()
            await asyncio.sleep(0.02)
        for task in self._opening:
            task.cancel()
        for connection in list(self.connections):
            connection.abort()
