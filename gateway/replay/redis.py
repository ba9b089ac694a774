"""The store that replicas share. Needs the `redis` extra.

Format 1: `chaingate:1:id:<32 hex digits>` and `chaingate:1:nonce:<minute>`, each with an expiry.

There is one connection. Commands that gather while it is busy go out together, from a task of
their own, so a burst costs no handshakes and a caller that leaves breaks nothing.
"""

import asyncio
import ssl
from math import ceil
from typing import Any
from urllib.parse import unquote, urlsplit

from redis import exceptions
from redis.asyncio import Connection, SSLConnection

from gateway.config.root import ReplayStore
from gateway.errors import Code, Fault

_PREFIX = "chaingate:1:"
_TIMEOUT = 1
_PAUSE = 0.5
_CLOCK_SPREAD = 30
"""A replica whose clock is behind accepts a token for longer, so its id is kept for longer."""

_Command = tuple[str | int, ...]


def _unavailable(detail: str) -> Fault:
    return Fault(Code.replay_store_unavailable, detail, step="replay", retry_after=1)


class RedisBackend:
    def __init__(self, settings: ReplayStore) -> None:
        url = urlsplit(str(settings.redis))
        self._ca = settings.ca.ascii if settings.ca else None
        self._connection = (SSLConnection if url.scheme == "rediss" else Connection)(
            host=str(url.hostname),
            port=url.port or 6379,
            db=url.path.strip("/") or 0,
            username=unquote(url.username) if url.username else None,
            password=settings.password.value if settings.password else None,
            protocol=2,
            socket_timeout=None,
        )
        self._waiting: list[tuple[_Command, asyncio.Future[Any]]] = []
        self._sender: asyncio.Task[None] | None = None
        self._resume = 0.0
        self._failure = ""
        self._closed = False

    async def add(self, key: bytes, expires: float, now: float) -> bool:
        seconds = ceil(expires - now) + _CLOCK_SPREAD
        return bool(await self._ask("SET", f"{_PREFIX}id:{key.hex()}", "", "NX", "EX", seconds))

    async def agree(self, name: str, proposal: str, seconds: int) -> str:
        if await self._ask("SET", _PREFIX + name, proposal, "NX", "EX", seconds):
            return proposal
        earlier = await self._ask("GET", _PREFIX + name)
        return earlier.decode() if earlier else proposal

    def close(self) -> None:
        """Requests that began before a reload are still answered."""
        self._closed = True
        self._sender = self._sender or asyncio.create_task(self._send())

    async def _ask(self, *command: str | int) -> Any:
        loop = asyncio.get_running_loop()
        if loop.time() < self._resume:
            raise _unavailable(self._failure)
        self._waiting.append((command, future := loop.create_future()))
        self._sender = self._sender or asyncio.create_task(self._send())
        if isinstance(reply := await future, Exception):
            raise _unavailable(_explain(reply))
        return reply

    async def _send(self) -> None:
        while self._waiting:
            batch, self._waiting = self._waiting, []
            try:
                await self._trust()
                async with asyncio.timeout(_TIMEOUT):
                    replies = await self._exchange([command for command, _ in batch])
            except Exception as error:  # Whatever it is, those who wait must hear of it.
                await self._connection.disconnect(nowait=True)
                self._failure = _explain(error)
                self._resume = asyncio.get_running_loop().time() + _PAUSE
                batch, self._waiting = batch + self._waiting, []
                replies = [error] * len(batch)
            for (_, future), reply in zip(batch, replies, strict=True):
                if not future.done():
                    future.set_result(reply)
        if self._closed:
            await self._connection.disconnect(nowait=True)
        self._sender = asyncio.create_task(self._send()) if self._waiting else None

    async def _trust(self) -> None:
        """redis-py would read the system's CAs on the loop, and trust them beside a private one."""
        if isinstance(self._connection, SSLConnection) and not self._connection.ssl_context.context:
            context = await asyncio.to_thread(ssl.create_default_context, cadata=self._ca)
            self._connection.ssl_context.context = context

    async def _exchange(self, commands: list[_Command]) -> list[Any]:
        if not self._connection.is_connected:
            return await self._pipeline(commands)
        try:
            return await self._pipeline(commands)
        except exceptions.ConnectionError as lost:  # Most likely it died while idle.
            # If the first try did arrive, our own write would now pass for a replay.
            return [lost if reply is None else reply for reply in await self._pipeline(commands)]

    async def _pipeline(self, commands: list[_Command]) -> list[Any]:
        connection, replies = self._connection, []
        await connection.send_packed_command(connection.pack_commands(commands))
        for _ in commands:
            try:
                replies.append(await connection.read_response())
            except exceptions.ResponseError as refusal:  # Full, read-only or not permitted.
                replies.append(refusal)
        return replies


def _explain(error: Exception) -> str:
    if isinstance(error, exceptions.AuthenticationError):
        return "Redis did not accept the user name and `replay_store.password`"
    # A server that does not know a command quotes its arguments, and AUTH's is the password.
    said = str(error).partition(", with args")[0][:200]
    return f"Redis failed: {said or f'no answer within {_TIMEOUT} s'}"
