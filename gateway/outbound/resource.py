"""The upstream's protected resource metadata (RFC 9728), and the server that it names."""

import asyncio
from contextlib import suppress

from gateway.config.routes import OutboundRoute
from gateway.errors import Code, Fault, Invalid
from gateway.oauth import urls
from gateway.oauth.metadata import RESOURCE_SUFFIX, ResourceMetadata
from gateway.oauth.tokens import mismatch
from gateway.runtime import Runtime
from gateway.servers.document import Document
from gateway.servers.fetch import Fetcher
from gateway.servers.server import Server, discover

_NOTHING_KNOWN = ResourceMetadata()
_WAIT_FOR_HINTS = 1


def places(route: OutboundRoute) -> dict[str, set[str]]:
    """Where on the upstream to look, and the `resource` that each document may claim."""
    origin, base = urls.origin(route.upstream), route.upstream.rstrip("/")
    found: dict[str, set[str]] = {}
    for resource in route.resource:
        with suppress(Invalid):
            url = urls.well_known(origin + urls.split(resource).path, RESOURCE_SUFFIX)
            found.setdefault(url, set()).add(resource)
    routed = base if route.strip_prefix else base + route.match.prefix
    for identifier in (routed, base, origin, f"{origin}/"):
        found.setdefault(urls.well_known(identifier, RESOURCE_SUFFIX), set()).add(identifier)
    return found


class Resource:
    def __init__(self, route: OutboundRoute, runtime: Runtime) -> None:
        self._route = route
        self._servers = runtime.servers
        self._clock = runtime.clock
        self._fetcher = Fetcher(runtime.pool, runtime.config.limits, route.tls)
        self._waited = False
        usable_for = runtime.config.limits.stale_keys
        self._document = Document("resource", route.name, self._get, runtime.telemetry, usable_for)

    async def metadata(self) -> ResourceMetadata:
        if self._route.remote is None:
            return await self._document.get()
        if not self._route.resource_metadata:
            return _NOTHING_KNOWN
        # With the server configured it is only a hint, and worth a short wait, once.
        if not self._waited:
            with suppress(TimeoutError):
                async with asyncio.timeout(_WAIT_FOR_HINTS):
                    await self._document.get()
            self._waited = True
        return self._document.current(self._clock()) or _NOTHING_KNOWN

    def may_have_changed(self) -> None:
        """RFC 9728, 5.2."""
        if self._route.resource_metadata:
            self._document.expire()

    async def _get(self) -> ResourceMetadata:
        try:
            return await self.fetch()
        except Fault:
            if self._route.remote is None:
                raise
            return _NOTHING_KNOWN

    async def fetch(self) -> ResourceMetadata:
        wanted = places(self._route)
        async with self._fetcher.deadline(f"the resource metadata of {self._route.upstream}"):
            return await discover(
                self._fetcher,
                wanted,
                lambda url, document: ResourceMetadata.read(document, wanted[url]),
                self._clock(),
            )

    def remote(self, metadata: ResourceMetadata) -> Server:
        """An upstream can choose only among the servers that the config declares."""
        route = self._route
        if route.remote:
            return self._servers[route.remote]
        declared = [
            server
            for name, server in self._servers.items()
            if name != route.local and (server.settings.client_id or route.broker)
        ]
        for issuer in metadata.authorization_servers:
            if server := next((server for server in declared if server.issuer == issuer), None):
                return server
        named = list(metadata.authorization_servers)
        why = mismatch("authorization_servers", named, [s.issuer for s in declared] or ["any"])
        detail = f"the upstream names no server that is declared with a client_id: {why}"
        raise Fault(Code.discovery_failed, detail, step="resource")
