"""Kept connections, for upstreams and authorization servers alike.

Nothing is resent, redirected, decoded or added here: the bytes given are the bytes sent.
"""

from gateway.errors import Code, Fault
from gateway.proxy.body import Body
from gateway.proxy.dialer import Dialer, Origin
from gateway.proxy.link import Link
from gateway.proxy.response import Response

_MAX_ORIGINS = 1024


class Pool:
    def __init__(self) -> None:
        self.dialer = Dialer()
        self._idle: dict[Origin, dict[Link, None]] = {}

    async def send(
        self,
        origin: Origin,
        head: bytes,
        body: Body | bytes | None,
        timeout: float,
        idle_timeout: float,
        *,
        fresh: bool = False,
    ) -> Response:
        """Returns when the answer's head has come. `fresh` asks for a new connection."""
        if (idle := self._idle.get(origin)) and not fresh:
            link = idle.popitem()[0]
        else:
            if len(self._idle) > _MAX_ORIGINS:  # With `*.example` listed, callers choose them.
                self._idle = {each: links for each, links in self._idle.items() if links}
            link = Link(origin, self._idle.setdefault(origin, {}))
            await self.dialer.connect(origin, link)
        response = link.send(head, body, timeout, idle_timeout)
        try:
            if response.link:
                await response.changed()
        except BaseException:
            response.close()
            raise
        if response.fault and (not response.status or response.fault.code is Code.bad_response):
            raise response.fault
        if not response.status:
            raise Fault(Code.connection_lost, f"the connection to {origin} was closed")
        return response

    def close(self) -> None:
        """Close the idle connections. Those in use finish, and expire in their turn."""
        idle, self._idle = self._idle, {}
        for link in [link for links in idle.values() for link in links]:
            link.close()
