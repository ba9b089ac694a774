"""A request's body on its way up, kept for a retry if it is small."""

import asyncio
from collections.abc import AsyncIterator, Callable

from aiohttp import StreamReader

from gateway.errors import Code, Fault


class Budget:
    """The memory that kept bodies share."""

    def __init__(self) -> None:
        self.limit = 0
        self.used = 0

    def take(self, size: int) -> bool:
        if self.used + size > self.limit:
            return False
        self.used += size
        return True


class Body:
    def __init__(
        self, stream: StreamReader, length: int | None, invite: Callable[[], None]
    ) -> None:
        self.length = length
        """None if it is chunked."""
        self.whole = stream.read_nowait() if length is not None and stream.is_eof() else None
        """The body, if it came with the head."""
        self.replayable = True
        self._stream = stream
        self._invite = invite
        self._kept: list[bytes] = []
        self._room = 0
        self._budget: Budget | None = None
        self._taken = 0

    def keep(self, limit: int, budget: Budget) -> None:
        """Keep what is read, up to `limit`. `release` must follow."""
        if (self.length or 0) > limit:
            return
        if not budget.take(self.length or 0):
            raise Fault(Code.overloaded, "the bodies kept for a retry fill limits.retry_memory")
        self._budget, self._room, self._taken = budget, limit, self.length or 0

    def release(self) -> None:
        """It will not be sent again. An upload that is under way goes on."""
        if self._budget:
            self._budget.used -= self._taken
        self._budget, self._kept, self._taken = None, [], 0
        self.whole, self.replayable = None, False

    async def chunks(self, idle_timeout: float) -> AsyncIterator[bytes]:
        """From the start: what was kept, then the rest as it comes."""
        for chunk in self._kept[:] if self.whole is None else [self.whole]:
            yield chunk
        if not self._stream.is_eof():
            self._invite()
        while self.whole is None and (chunk := await self._read(idle_timeout)):
            if self.replayable:
                self._remember(chunk)
            yield chunk

    async def read(self, limit: int, timeout: float) -> bytes:
        """All of a body that is for the gateway itself."""
        too_large = Fault(Code.body_too_large, f"the body is larger than {limit} bytes")
        if (self.length or 0) > limit:
            raise too_large
        if self.whole is not None:
            return self.whole
        data = bytearray()
        try:
            async with asyncio.timeout(timeout):
                async for chunk in self.chunks(timeout):
                    data += chunk
                    if len(data) > limit:
                        raise too_large
        except TimeoutError:
            raise Fault(Code.request_timeout, f"the body took more than {timeout:g} s") from None
        return bytes(data)

    async def _read(self, idle_timeout: float) -> bytes:
        try:
            if (chunk := self._stream.read_nowait()) or self._stream.at_eof():
                return chunk
            async with asyncio.timeout(idle_timeout):
                return await self._stream.readany()
        except TimeoutError:
            detail = f"the body stood still for {idle_timeout:g} s"
            raise Fault(Code.request_timeout, detail) from None
        except Exception:  # aiohttp has many, and their messages quote the body.
            raise Fault(Code.bad_request, "the body is malformed or cut short") from None

    def _remember(self, chunk: bytes) -> None:
        self._room -= len(chunk)
        unreserved = len(chunk) if self.length is None else 0
        if self._budget and self._room >= 0 and self._budget.take(unreserved):
            self._taken += unreserved
            # Joining crumbs keeps the memory used close to the memory counted.
            if self._kept and len(self._kept[-1]) < 4096:
                self._kept[-1] += chunk
            else:
                self._kept.append(chunk)
        else:
            self.release()
