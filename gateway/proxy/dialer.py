"""Opening connections: DNS, every address in turn, the corporate proxy, TLS."""

import asyncio
import os
import socket
import ssl
import threading
from base64 import b64encode
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import suppress
from functools import lru_cache
from ipaddress import ip_address
from typing import Any, NamedTuple, Protocol
from weakref import WeakValueDictionary

from aiohappyeyeballs import start_connection
from cachetools import TTLCache
from yarl import URL

from gateway.config.files import ClientTls, system_tls
from gateway.config.root import EgressProxy
from gateway.errors import Code, Fault
from gateway.proxy.message import serialise

_MAX_LOOKUPS = 64


class Origin(NamedTuple):
    host: str
    port: int
    tls: ssl.SSLContext | None
    direct: bool = False
    """It is inside our own network, and never reached through the corporate proxy."""

    @classmethod
    def of(cls, url: str, tls: ClientTls | None, *, direct: bool = False) -> "Origin":
        parts = parse_url(url)
        context = (tls.context if tls else system_tls()) if parts.scheme == "https" else None
        return cls(str(parts.raw_host).lower(), parts.port or 80, context, direct)

    @property
    def is_local(self) -> bool:
        try:
            return self.host.removesuffix(".") == "localhost" or ip_address(self.host).is_loopback
        except ValueError:
            return False

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@lru_cache(maxsize=256)
def parse_url(url: str) -> URL:
    return URL(url, encoded=True)


def is_listed(host: str, port: int, patterns: Iterable[str], default_ports: Iterable[int]) -> bool:
    for pattern in patterns:
        name, _, listed_port = pattern.partition(":")
        if host == name or (name.startswith("*.") and host.endswith(name[1:])):
            if port in ([int(listed_port)] if listed_port else default_ports):
                return True
    return False


class Dialed(Protocol):
    @property
    def closed(self) -> bool: ...


class NotSent(Fault):
    """No connection was made, so the fault cannot be the request's."""


class Dialer:
    def __init__(self) -> None:
        self.proxy: EgressProxy | None = None
        self.timeout: float = 5
        self._lookups: dict[str, asyncio.Future[list[Any]]] = {}
        self._addresses: TTLCache[str, list[Any]] = TTLCache(1024, 5)
        self._own: WeakValueDictionary[tuple[Any, Any], Dialed] = WeakValueDictionary()

    def is_own(self, source: Any, destination: Any) -> bool:
        """Whether a connection that arrived is one that this process opened."""
        found = self._own.get((source[:2], destination[:2]))
        return found is not None and not found.closed

    async def connect(self, origin: Origin, protocol: Any) -> None:
        loop, sock, proxy = asyncio.get_running_loop(), None, self._proxy_for(origin)
        by_way = f" through the egress proxy {Origin.of(proxy.url, None)}" if proxy else ""
        try:
            async with asyncio.timeout(self.timeout):
                sock = await self._socket(Origin.of(proxy.url, None) if proxy else origin)
                self._own[sock.getsockname()[:2], sock.getpeername()[:2]] = protocol
                if proxy:
                    await _ask_for_tunnel(sock, proxy, origin)
                name = origin.host if origin.tls else None
                opened, sock = sock, None  # From here on the loop closes it.
                await loop.create_connection(
                    lambda: protocol, sock=opened, ssl=origin.tls, server_hostname=name
                )
        except TimeoutError:
            detail = f"no connection to {origin}{by_way} within {self.timeout:g} s"
            raise NotSent(Code.timeout, detail) from None
        except ssl.SSLCertVerificationError as error:
            detail = f"the certificate of {origin} is not trusted: {error.verify_message}"
            raise NotSent(Code.tls_failed, detail) from None
        except ssl.SSLError as error:
            raise NotSent(Code.tls_failed, f"TLS with {origin} failed: {error.reason}") from None
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            detail = f"cannot connect to {origin}{by_way}: {reason or 'it closed the connection'}"
            raise NotSent(Code.unreachable, detail) from None
        finally:
            if sock:
                sock.close()

    def _proxy_for(self, origin: Origin) -> EgressProxy | None:
        if not self.proxy or origin.direct or origin.is_local:
            return None
        bypassed = is_listed(origin.host, origin.port, self.proxy.bypass, [origin.port])
        return None if bypassed else self.proxy

    async def _socket(self, origin: Origin) -> socket.socket:
        found = self._addresses.get(origin.host) or await self._resolve(origin.host)
        addresses: Any = [(*info[:4], (info[4][0], origin.port, *info[4][2:])) for info in found]
        return await start_connection(addresses, happy_eyeballs_delay=0.25, interleave=1)

    async def _resolve(self, host: str) -> list[Any]:
        """A thread for each name: in a shared pool, one dead zone would hold up all the others."""
        with suppress(OSError, UnicodeError):
            return socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM, flags=socket.AI_NUMERICHOST)
        if (lookup := self._lookups.get(host)) is None:
            if len(self._lookups) >= _MAX_LOOKUPS:
                raise NotSent(Code.overloaded, f"{_MAX_LOOKUPS} DNS lookups are under way")
            answer: Future[list[Any]] = Future()
            threading.Thread(target=_look_up, args=(host, answer), daemon=True).start()
            lookup = self._lookups[host] = asyncio.wrap_future(answer)
            lookup.add_done_callback(lambda _: self._lookups.pop(host))
        if not (found := await asyncio.shield(lookup)):
            raise OSError(f"DNS has no address for {host}")
        self._addresses[host] = found
        return found


def _look_up(host: str, answer: Future[list[Any]]) -> None:
    try:
        answer.set_result(socket.getaddrinfo(host, 0, type=socket.SOCK_STREAM))
    except (OSError, UnicodeError):
        answer.set_result([])


async def _ask_for_tunnel(sock: socket.socket, proxy: EgressProxy, origin: Origin) -> None:
    loop, authority = asyncio.get_running_loop(), str(origin).encode()
    fields = [(b"Host", authority)]
    if proxy.username:
        pair = f"{proxy.username}:{proxy.password.value if proxy.password else ''}"
        fields.append((b"Proxy-Authorization", b"Basic " + b64encode(pair.encode())))
    await loop.sock_sendall(sock, serialise(b"CONNECT %b HTTP/1.1" % authority, fields))
    head = b""
    while b"\r\n\r\n" not in head and len(head) < 16384:
        if not (data := await loop.sock_recv(sock, 4096)):
            break
        head += data
    status = head[9:12].decode() if head.startswith(b"HTTP/1.") and head[9:12].isdigit() else ""
    if not (status.startswith("2") and head.endswith(b"\r\n\r\n")):
        raise OSError(f"the proxy answered {status or 'nothing in HTTP'}")
