"""A caller's connection: aiohttp parses and sequences its requests, and we add the limits.

All that depends on aiohttp's insides is in this file.
"""

import asyncio
import logging
from typing import TYPE_CHECKING, Any

from aiohttp import EMPTY_PAYLOAD, StreamReader
from aiohttp.http import RawRequestMessage
from aiohttp.http_exceptions import LineTooLong
from aiohttp.web_protocol import ERROR, RequestHandler

from gateway.errors import Code, Fault
from gateway.proxy.call import Call
from gateway.proxy.message import serialise
from gateway.proxy.problem import problem

if TYPE_CHECKING:
    from gateway.proxy.listener import Listener


class Connection(RequestHandler):
    peer = ""
    certificate: bytes | None = None
    _head_size = 0
    _timer: asyncio.TimerHandle | None = None
    _refused = False

    def __init__(self, listener: "Listener", intercepted: str | None = None) -> None:
        """`intercepted` is the host that the caller thinks it has reached; "" if it may be any."""
        self.listener = listener
        self.intercepted = intercepted
        self._limits = limits = listener.limits
        self._last_body: StreamReader = EMPTY_PAYLOAD
        super().__init__(
            listener.server,
            loop=asyncio.get_running_loop(),
            keepalive_timeout=limits.keepalive_timeout,
            logger=logging.getLogger("aiohttp"),
            access_log=None,  # type: ignore[arg-type]
            max_line_size=limits.head_size,
            max_field_size=limits.head_size,
            lingering_time=limits.head_timeout,
            read_bufsize=128 * 2**10,
            auto_decompress=False,
        )

    @property
    def idle(self) -> bool:
        """No request has come whole that is still to be answered."""
        return not (self._request_in_progress or self._messages)

    @property
    def quiet(self) -> bool:
        """Idle, and no request has begun to come."""
        return self.idle and not self._head_size and self._last_body.is_eof()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.peer = (transport.get_extra_info("peername") or ("",))[0].removeprefix("::ffff:")
        if tls := transport.get_extra_info("ssl_object"):
            self.certificate = tls.getpeercert(binary_form=True)
        self.listener.connections[self] = None
        self._socket: Any = transport
        self._set_timer(self._head_overdue)

    def connection_lost(self, exc: BaseException | None) -> None:
        self.listener.connections.pop(self, None)
        self._set_timer(None)
        super().connection_lost(exc)

    def data_received(self, data: bytes) -> None:
        if self._refused and data:
            return
        parsed, in_head = self._request_count, self._last_body.is_eof()
        super().data_received(data)
        if self._request_count != parsed:
            if self._timer:
                self._set_timer(None)
            message, body = self._messages[-1]
            if not isinstance(message, RawRequestMessage):
                # aiohttp queues its error behind the request whose body it broke.
                self._refused = True
                if not self._last_body.is_eof():
                    self._last_body.set_exception(ValueError("malformed body"))
            elif self._head_size + len(data) > self._limits.head_size:
                if any(self._too_large(queued) for queued, _ in self._messages):
                    self._refuse(Code.head_too_large)
            self._last_body, self._head_size = body, 0
        elif in_head and data and not self._upgraded:
            # aiohttp bounds each line of a head, but neither their sum nor the time they take.
            self._head_size += len(data)
            if self._head_size > self._limits.head_size and not self._buffer_paused:
                self._refuse(Code.head_too_large)
            elif not self._timer:
                self._set_timer(self._head_overdue)

    def _too_large(self, message: Any) -> bool:
        head = serialise(message.path.encode(errors="replace"), message.raw_headers)
        return len(head) > self._limits.head_size

    def _set_timer(self, then: Any) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = then and self._loop.call_later(self._limits.head_timeout, then)

    def _head_overdue(self) -> None:
        if not self.idle:  # A pipelined head waits its turn.
            self._set_timer(self._head_overdue)
        elif self._head_size:
            self._refuse(Code.request_timeout)
        else:
            self.force_close()

    def _refuse(self, code: Code) -> None:
        """Answer a head that never became a Call, after any answer that is under way."""
        self._refused = True
        self._messages.clear()
        if self._request_in_progress:
            self.close()
            return
        self._say(Call(ERROR, EMPTY_PAYLOAD, self), Fault(code))
        # Closing with input unread would reset the connection, and the answer could be lost.
        if self.transport and self.transport.can_write_eof():
            self.transport.write_eof()
            self._set_timer(self.force_close)
        else:
            self.force_close()

    def _say(self, call: Call, fault: Fault) -> Call:
        call.keep_alive = False
        self.listener.report(fault, "", self.peer)
        call.reply(problem(fault, "", detailed=False))
        self.listener.telemetry.metrics.request(self.listener.name, "", call.status, 0)
        return call

    def handle_error(
        self, request: Any, status: int = 500, exc: Any = None, message: Any = None
    ) -> Any:
        """aiohttp's own answer and log line would quote the offending header."""
        if isinstance(exc, LineTooLong) or "Too many headers" in getattr(exc, "message", ""):
            return self._say(request, Fault(Code.head_too_large))
        return self._say(request, Fault(Code.bad_request if status == 400 else Code.internal_error))

    async def finish_response(self, request: Any, resp: Any, start_time: Any) -> tuple[Any, bool]:
        """A Call has written its own answer. A caller that does not read it gets no next one."""
        if self._paused:
            try:
                await request.drain(self._limits.keepalive_timeout)
            except Fault:
                request.abort()
        return resp, False

    async def start(self) -> None:
        try:
            await super().start()
        finally:
            # A closing transport waits for ever on a caller that does not read.
            if self._socket and self in self.listener.connections:
                self._set_timer(None)
                self._timer = self._loop.call_later(self._limits.keepalive_timeout, self.abort)

    async def drain(self) -> None:
        await self._drain_helper()

    def abort(self) -> None:
        if self._socket:
            self._socket.abort()
        elif self._task_handler:
            self._task_handler.cancel()

    def detach(self) -> tuple[asyncio.Transport, bytes]:
        """Give up the socket, and what came after the request. It counts until the Call ends."""
        transport, self.transport, self._socket = self.transport, None, None
        if transport is None or self._task_handler is None:
            raise asyncio.CancelledError
        self._force_close = True
        self._task_handler.add_done_callback(lambda _: self.connection_lost(None))
        return transport, self._message_tail
