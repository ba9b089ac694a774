"""A caller's connection: aiohttp parses and queues its requests; we limit and answer them.

All that depends on aiohttp's insides is in this file.
"""

import asyncio
import logging
from typing import TYPE_CHECKING, Any

from aiohttp import EMPTY_PAYLOAD, StreamReader
from aiohttp.http import HttpRequestParser, RawRequestMessage
from aiohttp.http_exceptions import LineTooLong
from aiohttp.web_protocol import ERROR, RequestHandler, _ErrInfo

from gateway.errors import Code, Fault
from gateway.proxy.call import Call
from gateway.proxy.message import serialise
from gateway.proxy.tunnel import reset

if TYPE_CHECKING:
    from gateway.proxy.listener import Listener


class Connection(RequestHandler):
    peer = ""
    certificate: bytes | None = None
    _head_size = 0
    """What has come of the next head; or, in a body, since the last byte of its content."""
    _ending = b""
    _timer: asyncio.TimerHandle | None = None
    _refused = _serving = False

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
            read_bufsize=128 * 2**10,
        )
        # Each request that waits in a pipeline may hold a full buffer, so few may wait.
        self._max_msg_queue_size, self._msg_queue_resume_size = 2, 1
        self._new_parser()

    def _new_parser(self) -> None:
        self._parser = HttpRequestParser(
            self,
            self._loop,
            self._read_bufsize,
            max_line_size=self._limits.head_size,
            max_field_size=self._limits.head_size,
            auto_decompress=False,
            max_msg_queue_size=self._max_msg_queue_size,
        )

    @property
    def idle(self) -> bool:
        """No request has come whole that is still to be answered."""
        return not (self._request_in_progress or self._messages)

    @property
    def quiet(self) -> bool:
        """Idle, and no request has begun to come."""
        return self.idle and not (self._head_size and self._timer) and self._last_body.is_eof()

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
        self._discard_input()

    def _discard_input(self) -> None:
        """At once: it is in reference cycles, and the collector counts objects, not bytes."""
        self._messages.clear()
        if not self._last_body.is_eof():
            self._last_body.set_exception(ConnectionError())
            self._last_body._buffer.clear()
        self._last_body = EMPTY_PAYLOAD

    def eof_received(self) -> None:
        # Closing would wait for a caller that does not read, while its upstream streams on.
        if self._serving:
            self.abort()

    def data_received(self, data: bytes) -> None:
        if self._refused:
            return
        parsed, body = self._request_count, self._last_body
        in_head, content = body.is_eof(), body.total_bytes
        self._ending = (self._ending + data[-4:])[-4:]
        super().data_received(data)
        if self._request_count != parsed:
            if self._timer:
                self._set_timer(None)
            message, self._last_body = self._messages[-1]
            if not isinstance(message, RawRequestMessage):
                message.exc.__traceback__ = None  # A cycle, with the connection's buffers in it.
                self._stop_parsing(body)
            elif not data or self._head_size + len(data) > self._limits.head_size:
                self._refuse_large_heads()
            self._head_size = 0
        elif not in_head and (body.is_eof() or body.total_bytes != content):
            self._head_size = 0
        elif data and not (self._upgraded or self._reading_paused or self._buffer_paused):
            # aiohttp bounds each line of a head or of trailers, but not their sum or their time.
            self._head_size += len(data)
            if self._head_size > self._limits.head_size:
                self._refuse(Code.head_too_large)
            elif in_head and not self._timer and data.strip(b"\r\n"):  # RFC 9112, 2.2
                self._set_timer(self._head_overdue)

    def forget_trailers(self) -> bool:
        """After a chunked request, whether another may follow.

        aiohttp's parser makes the last trailer a header of the next request, which behind a
        shared proxy is someone else's. So it is replaced, unless it has begun on that request.
        """
        if self._messages or self._ending != b"\r\n\r\n":
            return False
        self._new_parser()
        return True

    def _refuse_large_heads(self) -> None:
        for place, (message, _) in enumerate(self._messages):
            if self._too_large(message):
                while len(self._messages) > place:
                    self._messages.pop()
                self._refuse(Code.head_too_large)
                return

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
        """Queue a refusal as aiohttp queues its own: behind the answers that are still due."""
        self._stop_parsing(self._last_body)
        self._messages.append((_ErrInfo(code.status, Fault(code), ""), EMPTY_PAYLOAD))
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)

    def _stop_parsing(self, body: StreamReader) -> None:
        self._refused = True
        self._set_timer(None)
        if not body.is_eof():
            body.set_exception(ValueError("malformed body"))

    async def start(self) -> None:
        """In place of aiohttp's loop, whose task for each request adds a tenth to its cost."""
        try:
            while True:
                if self._messages:
                    await asyncio.sleep(0)  # A pipeline of requests must not hold the loop.
                else:
                    await self._wait_for_request()
                if self._force_close or not await self._answer(*self._take_request()):
                    return
        finally:
            self.force_close()
            # A closing transport waits for ever on a caller that does not read.
            if self._socket and self in self.listener.connections:
                self._set_timer(None)
                self._timer = self._loop.call_later(self._limits.keepalive_timeout, self.abort)

    def _wait_for_request(self) -> asyncio.Future[None]:
        loop = self._loop
        self._next_keepalive_close_time = due = loop.time() + self._keepalive_timeout
        if not self._keepalive_handle:
            self._keepalive_handle = loop.call_at(due, self._process_keepalive)
        self._waiter = loop.create_future()
        return self._waiter

    def _take_request(self) -> tuple[Any, StreamReader]:
        taken = self._messages.popleft()
        if self._parser:
            self._parser.message_consumed()
        if self._buffer_paused and len(self._messages) <= self._msg_queue_resume_size:
            self._resume_reading_if_drained()
        return taken

    async def _answer(self, message: Any, stream: StreamReader) -> bool:
        """Whether another request may follow."""
        self._request_in_progress = self._serving = True
        if isinstance(message, _ErrInfo):
            call = Call(ERROR, stream, self)
            self.listener.refuse(call, _fault(message.exc))
        else:
            call = Call(message, stream, self)
            await self.listener.serve(call)
        self._serving = False
        if self._paused:  # A caller that does not read its answer gets no next one.
            try:
                await call.drain(self._limits.keepalive_timeout)
            except Fault:
                call.abort()
        if not call.keep_alive:
            unread = self._refused or self._upgraded or self._messages
            if unread or call.status == 400 or not self._last_body.is_eof():
                await self._linger()
        self._request_in_progress = False
        return call.keep_alive and not self._force_close

    async def _linger(self) -> None:
        """RFC 9112, 9.6: to close with input unread is a reset, and the answer could be lost."""
        if (transport := self.transport) and not transport.is_closing():
            self._stop_parsing(EMPTY_PAYLOAD)
            self._discard_input()
            self._request_in_progress = False  # It may give way to a new connection.
            transport.resume_reading()
            if transport.can_write_eof():
                transport.write_eof()
            await asyncio.sleep(self._limits.head_timeout)  # The caller's leaving cancels it.

    async def drain(self) -> None:
        await self._drain_helper()

    def abort(self) -> None:
        if self._socket and self.idle:
            self._socket.abort()
        elif self._socket:
            reset(self._socket)
        elif self._task_handler:
            self._task_handler.cancel()

    def detach(self) -> tuple[asyncio.Transport, bytes, bool]:
        """Give up the socket, in the form that `End.adopt` takes. It counts until the Call ends."""
        transport, self.transport, self._socket = self.transport, None, None
        if transport is None or self._task_handler is None:
            raise asyncio.CancelledError
        self._force_close = True
        self._task_handler.add_done_callback(lambda _: self.connection_lost(None))
        return transport, self._message_tail, self._paused


def _fault(error: BaseException) -> Fault:
    """aiohttp's own message would quote the offending header."""
    if isinstance(error, Fault):
        return error
    too_large = isinstance(error, LineTooLong) or "Too many headers" in str(error)[:40]
    return Fault(Code.head_too_large if too_large else Code.bad_request)
