"""The store that replicas share. Needs the `redis` extra.

Format 1: `chaingate:1:id:<32 hex digits>` and `chaingate:1:nonce:<minute>`, each with an expiry.
"""

import asyncio
from math import ceil
from typing import Any

from redis import RedisError
from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError

from gateway.config.root import ReplayStore
from gateway.errors import Code, Fault

_PREFIX = "chaingate:1:"
_TIMEOUT = 1
_PAUSE = 0.5


class RedisBackend:
    def __init__(self, settings: ReplayStore) -> None:
        options: dict[str, Any] = {"ssl_ca_data": settings.ca.ascii} if settings.ca else {}
        if settings.password:
            options["password"] = settings.password.value
        # One retry renews a connection that died idle. If the first try did arrive, the id then
        # reads as used, which refuses.
        self._pool = BlockingConnectionPool.from_url(
            str(settings.redis), max_connections=32, retry=Retry(NoBackoff(), 1), **options
        )
        self._redis = Redis(connection_pool=self._pool)
        self._resume = 0.0
        self._failure = ""
        self._closing: asyncio.Task[None] | None = None

    async def add(self, key: bytes, expires: float, now: float) -> bool:
        seconds = max(ceil(expires - now), 0) + 1
        return bool(await self._set(f"id:{key.hex()}", "", "NX", "EX", seconds))

    async def agree(self, name: str, proposal: str, seconds: int) -> str:
        earlier = await self._set(name, proposal, "NX", "GET", "EX", seconds, get=True)
        return earlier.decode() if earlier else proposal

    async def _set(self, name: str, *arguments: str | int, **options: bool) -> Any:
        loop = asyncio.get_running_loop()
        if loop.time() >= self._resume:
            try:
                async with asyncio.timeout(_TIMEOUT):
                    command: Any = self._redis.execute_command
                    return await command("SET", _PREFIX + name, *arguments, **options)
            except AuthenticationError:
                self._failure = "Redis rejected the password"
            except (RedisError, OSError) as error:
                self._failure = f"Redis failed: {str(error)[:200] or 'it took too long'}"
            self._resume = loop.time() + _PAUSE
        raise Fault(Code.replay_store_unavailable, self._failure, step="replay", retry_after=1)

    def close(self) -> None:
        """Requests that began before a reload keep their connections until they are done."""
        self._closing = asyncio.create_task(self._pool.disconnect(inuse_connections=False))
