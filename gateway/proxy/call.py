"""A request that came by a connection, and the ways to answer it."""

import asyncio
from http import HTTPStatus
from time import perf_counter, time
from typing import TYPE_CHECKING
from wsgiref.handlers import format_date_time

from aiohttp import HttpVersion10, HttpVersion11, StreamReader
from aiohttp.http import RawRequestMessage

from gateway.errors import Code, Fault
from gateway.proxy.body import Body
from gateway.proxy.message import Field, Reply, Request, options, serialise
from gateway.proxy.tunnel import reset

if TYPE_CHECKING:
    from gateway.proxy.connection import Connection


class Call(Request):
    """In place of aiohttp's request and response, which alter headers and cost more."""

    __slots__ = (
        "_invited",
        "_stream",
        "answered",
        "asker",
        "body",
        "connection",
        "keep_alive",
        "route",
        "status",
        "upgrade",
        "version",
    )

    def __init__(
        self, message: RawRequestMessage, stream: StreamReader, connection: "Connection"
    ) -> None:
        self.method = message.method
        self.target = message.path
        self.headers = message.headers
        self.fields = message.raw_headers
        self.version = message.version
        self.upgrade = message.upgrade
        # What follows a declined upgrade or CONNECT was not meant as HTTP, so it is never read.
        self.keep_alive = not (message.should_close or message.upgrade)
        self.connection = connection
        self.peer = connection.peer
        self.certificate = connection.certificate
        self.traceparent = self.headers.get("traceparent")
        self.proxied = self._invited = False
        self.body: Body | None = None
        self.route = self.path = self.asker = ""
        self.status = 0
        self.answered = 0.0
        self._stream = stream

    def check(self) -> None:
        """Refuse what the parser lets through and two servers might read differently."""
        headers = self.headers
        if self.version != HttpVersion11 and self.version != HttpVersion10:
            self.keep_alive = False
            raise Fault(Code.bad_request, "only HTTP/1.1 and HTTP/1.0 are spoken here")
        if "Transfer-Encoding" in headers:
            codings = [coding.lower() for coding in headers.getall("Transfer-Encoding")]
            if (
                codings != ["chunked"]
                or self.version != HttpVersion11
                or "Content-Length" in headers
            ):
                self.keep_alive = False
                raise Fault(Code.bad_request, "the only transfer coding is HTTP/1.1's chunked")
            self.body = Body(self._stream, None, self._invite)
        elif (length := headers.get("Content-Length")) is not None:
            # aiohttp takes 2**64 - 1 for no body at all, and the upstream would not.
            if len(digits := length.lstrip("0")) > 18:
                self.keep_alive = False
                raise Fault(Code.bad_request, "no body is that long")
            self.body = Body(self._stream, int(digits or 0), self._invite)
        self.locate()
        if (intercepted := self.connection.intercepted) is not None:
            self.proxied = True
            self.port = self.port or (443 if self.connection.ssl_context else 80)
            if intercepted and (self.host != intercepted or self.method == "CONNECT"):
                raise Fault(Code.misdirected, f"this connection is for {intercepted}")

    @property
    def wants_websocket(self) -> bool:
        return (
            self.upgrade
            and self.method == "GET"
            and not (self.body and self.body.length != 0)
            and self.headers.get("Upgrade", "").lower() == "websocket"
        )

    def _invite(self) -> None:
        """`Expect` is answered once, when the body is first wanted: after authorization."""
        if not (self._invited or self.status) and self.version == HttpVersion11:
            self._invited = True
            if b"100-continue" in options(self.headers.getall("Expect", ())):
                self.write([b"HTTP/1.1 100 Continue\r\n\r\n"])

    def head(self, status: int, reason: bytes, fields: list[Field]) -> bytes:
        self.status, self.answered = status, perf_counter()
        if self.connection.listener.draining or not self._stream.is_eof():
            self.keep_alive = False
        elif self.keep_alive and self.body and self.body.length is None:
            self.keep_alive = self.connection.forget_trailers()
        if status == 101 or (status == 200 and self.method == "CONNECT"):
            pass  # The connection stops being HTTP.
        elif not self.keep_alive:
            fields.append((b"Connection", b"close"))
        elif self.version == HttpVersion10:
            fields.append((b"Connection", b"keep-alive"))
        return serialise(b"HTTP/1.1 %d %b" % (status, reason), fields)

    def write(self, pieces: list[bytes]) -> None:
        if (transport := self.connection.transport) and not transport.is_closing():
            transport.writelines(pieces)

    def reply(self, reply: Reply) -> None:
        fields = [
            *reply.fields,
            (b"Content-Length", b"%d" % len(reply.body)),
            (b"Date", format_date_time(time()).encode()),
        ]
        head = self.head(reply.status, HTTPStatus(reply.status).phrase.encode(), fields)
        self.write([head] if self.method == "HEAD" else [head, reply.body])

    async def drain(self, timeout: float) -> None:
        try:
            async with asyncio.timeout(timeout):
                await self.connection.drain()
        except OSError:
            raise Fault(Code.request_timeout, "the caller stopped reading the answer") from None

    def abort(self) -> None:
        self.keep_alive = False
        if transport := self.connection.transport:
            reset(transport)
