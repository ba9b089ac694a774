"""One connection to an upstream. It carries one request at a time.

It is used again only if the request was sent whole, the answer was read whole and by its own
framing, and not one byte came after it. A connection in any doubt is closed.
"""

import asyncio
import re
from math import inf
from typing import cast

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

from gateway.errors import Code, Fault
from gateway.proxy.body import Body
from gateway.proxy.dialer import Origin
from gateway.proxy.message import HOP_BY_HOP
from gateway.proxy.response import Response
from gateway.proxy.tunnel import End

_MAX_HEAD = 128 * 2**10
_HIGH_WATER = 256 * 2**10
_KEEP_IDLE = 30.0
_KEEP_ALIVE = re.compile(rb"timeout=([0-9]{1,6})")


class Stale(Fault):
    """A kept connection was closed as we used it again, before any answer."""


class Link(asyncio.Protocol):
    _transport: asyncio.Transport

    def __init__(self, origin: Origin, idle: dict["Link", None]) -> None:
        self.loop = asyncio.get_running_loop()
        self.closed = False
        self._origin = origin
        self._idle = idle
        self._parser = HttpResponseParser(self)
        self._response: Response | None = None
        self._upload: asyncio.Task[None] | None = None
        self._writable = asyncio.Event()
        self._writable.set()
        self._timer: asyncio.TimerHandle | None = None
        self._due = self._armed = inf
        self._keep_idle = _KEEP_IDLE
        self._used = self._paused = self._websocket = False
        self._timeout = 0.0
        self._unsent = b""

    def send(
        self, head: bytes, body: Body | bytes | None, timeout: float, idle_timeout: float
    ) -> Response:
        response = self._response = Response(self, idle_timeout)
        self._is_head = head.startswith(b"HEAD ")
        self._reusable, self._ended, self._chunked = True, False, False
        self._overhead = 0
        self._named: list[bytes] = []
        self._timeout = timeout
        if self.closed or self._transport.is_closing():
            self.connection_lost(None)
        elif isinstance(body, Body):
            self._transport.write(head)
            self._due = inf
            self._upload = self.loop.create_task(self._send_body(body, response))
        else:
            # Written one after another, a turn's requests wake the upstream once and not each time.
            self._unsent = head + body if body else head
            self.loop.call_soon(self._write)
            self.expire_in(timeout)
        return response

    def _write(self) -> None:
        data, self._unsent = self._unsent, b""
        if not self._transport.is_closing():
            self._transport.write(data)

    async def _send_body(self, body: Body, response: Response) -> None:
        chunked, idle_timeout = body.length is None, response.idle_timeout
        try:
            async for chunk in body.chunks(idle_timeout):
                if self._transport.is_closing():
                    return
                framed = (b"%x\r\n" % len(chunk), chunk, b"\r\n") if chunked else (chunk,)
                self._transport.writelines(framed)
                if response.status and self._due < inf:
                    self.expire_in(idle_timeout)
                if not self._writable.is_set():
                    async with asyncio.timeout(idle_timeout):
                        await self._writable.wait()
        except TimeoutError:
            self._fail(Code.timeout, f"read none of the body for {idle_timeout:g} s")
        except Fault as fault:
            self.close(fault.recast(fault.code))
        else:
            if chunked and not self._transport.is_closing():
                self._transport.write(b"0\r\n\r\n")
            self._upload = None
            if not response.status:
                self.expire_in(self._timeout)

    def resume(self) -> None:
        if self._paused and not self.closed:
            self._paused = False
            self._transport.resume_reading()

    def expire_in(self, seconds: float) -> None:
        # A timer for every request is dear. One timer checks a deadline that is cheap to move.
        self._due = self.loop.time() + seconds
        if self._due < self._armed:
            if self._timer:
                self._timer.cancel()
            self._armed, self._timer = self._due, self.loop.call_at(self._due, self._expire)

    def _expire(self) -> None:
        self._armed, self._timer = inf, None
        if (left := self._due - self.loop.time()) <= 0.001:
            if self._response and self._response.status:
                self._fail(Code.timeout, f"sent nothing for {self._response.idle_timeout:g} s")
            else:
                self._fail(Code.timeout, f"did not answer within {self._timeout:g} s")
        elif left < inf:
            self.expire_in(left)

    def close(self, fault: Fault | None = None) -> None:
        self._retire(fault)
        self._transport.abort()

    def _fail(self, code: Code, what: str) -> None:
        self.close(Fault(code, f"{self._origin} {what}"))

    def _retire(self, fault: Fault | None) -> None:
        if not self.closed:
            del self._parser  # It points back here, and would keep the TLS buffers alive.
        self.closed = True
        self._idle.pop(self, None)
        if self._timer:
            self._timer.cancel()
        if self._upload:
            self._upload.cancel()
        if response := self._response:
            self._response = response.link = None
            response.fault = None if response.complete else fault
            response.wake()

    # What the transport tells us.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def pause_writing(self) -> None:
        self._writable.clear()

    def resume_writing(self) -> None:
        self._writable.set()

    def eof_received(self) -> None:
        self.connection_lost(None)

    def connection_lost(self, error: Exception | None) -> None:
        response = self._response
        if response and response.status and response.length is None and not self._chunked:
            response.complete = error is None  # RFC 9112, 6.3 (8): its end is the connection's.
        stale = self._used and response and not response.status and not self._overhead
        detail = f"{self._origin} closed the connection before its answer was whole"
        self._retire((Stale if stale else Fault)(Code.connection_lost, detail))

    def data_received(self, data: bytes) -> None:
        if (response := self._response) is None or self._unsent:  # No one asked for this.
            self.connection_lost(None)
            self._transport.abort()
            return
        self._overhead += len(data)
        try:
            self._parser.feed_data(data)
        except HttpParserUpgrade as upgrade:
            if response.status == 101 and self._websocket and not self._upload:
                early, full = data[upgrade.args[0] :], not self._writable.is_set()
                response.tunnel = End.adopt(self._transport, early, full)
                self._retire(None)
            else:
                self._fail(
                    Code.bad_response, "switched protocols in mid-request, or not to WebSocket"
                )
            return
        except HttpParserError:
            self._fail(Code.bad_response, "sent a malformed or ambiguous HTTP message")
            return
        if len(response.chunks) > 16:  # Crumbs would take far more memory than is counted.
            response.chunks = [b"".join(response.chunks)]
        if response.complete:
            # Where the parser still expects a body, it would swallow stray bytes in silence.
            self._reusable &= self._ended or data.endswith(b"\r\n\r\n")
            self._finish(response)
        elif self._overhead > _MAX_HEAD:
            self._fail(Code.bad_response, f"sent more than {_MAX_HEAD} bytes of headers")
        elif response.status:
            self._due = inf  # From here the time runs only while someone waits for more.
            if response.buffered > _HIGH_WATER and not self._paused:
                self._paused = True
                self._transport.pause_reading()
            response.wake()

    def _finish(self, response: Response) -> None:
        if not self._reusable or self._upload or self._transport.get_write_buffer_size():
            self.close()
            return
        if not self._ended:  # The parser waits for a body that an answer to HEAD only describes.
            self._parser = HttpResponseParser(self)
        self._response = response.link = None
        self._used = True
        self.resume()
        self._idle[self] = None
        self.expire_in(self._keep_idle)
        response.wake()

    # What the parser tells us. An exception here reaches `data_received` as a parser's error.

    def on_message_begin(self) -> None:
        assert self._response
        if self._response.status:
            raise ValueError("a second answer")

    def on_status(self, reason: bytes) -> None:
        assert self._response
        self._response.reason += reason

    def on_header(self, name: bytes, value: bytes) -> None:
        response, lower = self._response, name.lower()
        assert response
        if lower not in HOP_BY_HOP:
            (response.trailers if response.status else response.fields).append((name, value))
        elif response.status:
            pass  # A trailer cannot change the framing.
        elif lower == b"content-length":
            response.length = int(value)
        elif lower == b"connection":
            if value != b"keep-alive":
                self._named += [word.strip() for word in value.lower().split(b",")]
        elif lower == b"transfer-encoding":
            # After a tab, the parser does not take it for chunked.
            if self._chunked or value.rstrip(b" ").lower() != b"chunked":
                raise ValueError("a coding that we would pass on unnamed")
            self._chunked = True
        elif lower == b"upgrade":
            self._websocket = value.strip().lower() == b"websocket"
        elif lower == b"keep-alive" and (hint := _KEEP_ALIVE.search(value)):
            self._keep_idle = min(int(hint[1]) * 0.8, _KEEP_IDLE)

    def on_headers_complete(self) -> None:
        response, status = self._response, self._parser.get_status_code()
        assert response
        if status < 100 or (status < 200 and (self._chunked or response.length)):
            raise ValueError("no status, or an interim answer with a body")
        if status < 200 and status != 101:
            response.fields, response.reason, response.length, self._named = [], b"", None, []
            return
        if self._named:
            response.fields = [f for f in response.fields if f[0].lower() not in self._named]
        response.status = status
        if not self._parser.should_keep_alive() or (self._chunked and self._is_old()):
            self._reusable = False
        if self._is_head or status in (101, 204, 304):
            response.has_body, response.complete = False, True
            # A 204 that announces a body may yet send it.
            if status == 101 or (status == 204 and (response.length or self._chunked)):
                self._reusable = False

    def _is_old(self) -> bool:
        return self._parser.get_http_version() != "1.1"

    def on_chunk_header(self) -> None:
        assert self._response
        if not self._response.has_body:
            raise ValueError("a body where none may be")

    def on_body(self, data: bytes) -> None:
        response = self._response
        assert response
        if not response.has_body:
            raise ValueError("a body where none may be")
        self._overhead = 0
        response.chunks.append(data)
        response.buffered += len(data)

    def on_message_complete(self) -> None:
        response = self._response
        assert response
        if response.status:
            response.complete = self._ended = True
