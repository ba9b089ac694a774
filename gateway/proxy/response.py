"""An upstream's answer, as it arrives."""

import asyncio
from typing import TYPE_CHECKING

from gateway.errors import Fault
from gateway.proxy.message import Field
from gateway.proxy.tunnel import End

if TYPE_CHECKING:
    from gateway.proxy.link import Link


class Response:
    """Whoever gets one must `close` it."""

    status = 0
    reason = b""
    length: int | None = None
    """What `Content-Length` said."""
    has_body = True
    complete = False
    buffered = 0
    fault: Fault | None = None
    tunnel: End | None = None
    """The connection, after a 101."""
    _waiter: asyncio.Future[None] | None = None

    def __init__(self, link: "Link", idle_timeout: float) -> None:
        self.fields: list[Field] = []
        """The end-to-end headers."""
        self.trailers: list[Field] = []
        self.chunks: list[bytes] = []
        self.link: Link | None = link
        self.idle_timeout = idle_timeout

    def header(self, name: bytes) -> str:
        """All the lines of a header, whose name is given in lower case."""
        return b", ".join([v for n, v in self.fields if n.lower() == name]).decode("latin-1")

    def take(self) -> list[bytes]:
        chunks, self.chunks, self.buffered = self.chunks, [], 0
        if self.link:
            self.link.resume()
        return chunks

    async def more(self) -> None:
        """Until there is more of the body, or its end."""
        if self.link:
            self.link.resume()
            self.link.expire_in(self.idle_timeout)
            await self.changed()
        if self.fault and not self.chunks:
            raise self.fault.recast(self.fault.code)

    async def peek(self, limit: int) -> bytes | None:
        """The whole body, left in place; None if it is larger than `limit`."""
        while not self.complete and max(self.buffered, self.length or 0) <= limit:
            await self.more()
            if self.fault:
                raise self.fault.recast(self.fault.code)
        return b"".join(self.chunks) if self.complete and self.buffered <= limit else None

    def close(self) -> None:
        if self.link:
            self.link.close()
        elif self.tunnel:
            self.tunnel.transport.abort()

    def changed(self) -> asyncio.Future[None]:
        assert self.link
        self._waiter = self.link.loop.create_future()
        return self._waiter

    def wake(self) -> None:
        if self._waiter and not self._waiter.done():
            self._waiter.set_result(None)
