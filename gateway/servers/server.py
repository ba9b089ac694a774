"""One authorization server: where its endpoints are, what it supports, and its keys."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from gateway.config import servers
from gateway.config.root import Limits
from gateway.errors import Code, Fault, Invalid
from gateway.oauth import urls
from gateway.oauth.keys import KeySet
from gateway.oauth.metadata import ServerMetadata, server_urls
from gateway.oauth.values import JsonObject
from gateway.proxy.pool import Pool
from gateway.servers.document import Document
from gateway.servers.endpoint import Endpoint
from gateway.servers.fetch import Fetcher
from gateway.telemetry import Telemetry

T = TypeVar("T")

_NOTHING_KNOWN = ServerMetadata()


class Mismatch(Fault):
    """There is a document, and it is not of the server or resource that was asked about."""


async def discover(
    fetcher: Fetcher, places: Iterable[str], read: Callable[[str, JsonObject], T], now: float
) -> T:
    """The first document that `read` accepts. The error tells of the most telling failure."""
    wrong: list[Fault] = []
    broken: list[Fault] = []
    absent: list[Fault] = []
    for url in places:
        answer = await fetcher.get(url)
        if pause := answer.pause(now):
            raise Fault(Code.backing_off, f"{url} answered {answer.status}", retry_after=pause)
        if answer.status != 200:
            failure = answer.malformed("it is no document")
            (broken if answer.status >= 500 else absent).append(failure)
            continue
        try:
            return read(url, answer.json())
        except Fault as fault:
            absent.append(fault)
        except Invalid as invalid:
            wrong.append(Mismatch(Code.discovery_failed, f"{url} is not usable: {invalid}"))
    if wrong or broken:
        raise (wrong or broken)[0]
    raise Fault(Code.discovery_failed, "; ".join(map(str, absent)))


class Server:
    def __init__(
        self, name: str, settings: servers.Server, limits: Limits, pool: Pool, telemetry: Telemetry
    ) -> None:
        self.name = name
        self.limits = limits
        self.clock = telemetry.clock
        self._pool = pool
        self.use(settings)
        usable_for = limits.stale_keys
        self.discovered = Document("discovery", name, self._fetch_metadata, telemetry, usable_for)
        self.key_set = Document("keys", name, self._fetch_keys, telemetry, usable_for)
        self.token = Endpoint(self, "token_endpoint")
        self.introspection = Endpoint(self, "introspection_endpoint")

    def use(self, settings: servers.Server) -> None:
        """Take renewed secrets and certificates, and keep all that was learnt."""
        self.settings = settings
        self.issuer = settings.issuer
        self.fetcher = Fetcher(self._pool, self.limits, settings.tls)
        self._own_keys = settings.jwks.keys if settings.jwks else None

    async def metadata(self, endpoint: str) -> ServerMetadata:
        """What is known for the use of an endpoint: nothing, if the config names it."""
        if getattr(self.settings, endpoint) and not self.settings.metadata_url:
            return _NOTHING_KNOWN
        return await self.discovered.get()

    def url(self, endpoint: str, metadata: ServerMetadata) -> str:
        settings = self.settings
        if configured := getattr(settings, endpoint):
            return str(configured)
        mutual_tls = bool(settings.tls and settings.tls.certificate)
        url = metadata.endpoint(endpoint, mutual_tls=mutual_tls) or ""
        try:
            # Metadata from afar must not steer our credentials to plain HTTP, not even on loopback.
            scheme_fits = self.issuer.startswith("http:") or url.lower().startswith("https:")
            if (urls.is_private_channel(url) and scheme_fits) or settings.insecure_http:
                return url
        except Invalid:
            pass
        detail = f"the metadata of {self.issuer} has no {endpoint} that is an https URL"
        raise Fault(Code.discovery_failed, detail, step="discovery", server=self.name)

    def current_keys(self, now: float) -> KeySet | None:
        return self._own_keys or self.key_set.current(now)

    async def keys(self, *, refetch: bool = False) -> KeySet:
        try:
            return self._own_keys or await (
                self.key_set.refetch() if refetch else self.key_set.get()
            )
        except Fault as fault:
            raise fault.recast(Code.issuer_unavailable) from None

    async def _fetch_metadata(self) -> ServerMetadata:
        given = self.settings.metadata_url
        async with self.fetcher.deadline(f"the metadata of {self.issuer}"):
            return await discover(
                self.fetcher,
                [given] if given else server_urls(self.issuer),
                lambda _, document: ServerMetadata.read(document, self.issuer),
                self.clock(),
            )

    async def _fetch_keys(self) -> KeySet:
        async with self.fetcher.deadline(f"the key set of {self.issuer}"):
            url = self.url("jwks_uri", await self.metadata("jwks_uri"))
            return await discover(
                self.fetcher, [url], lambda _, document: KeySet.from_jwks(document), self.clock()
            )

    def health(self) -> JsonObject:
        now, endpoints = self.clock(), (self.token.backoff, self.introspection.backoff)
        faults = [part.fault for part in (self.discovered, self.key_set, *endpoints) if part.fault]
        has_keys = self.key_set.fetched > 0
        contacted = has_keys or self.discovered.fetched > 0 or self.token.used
        return {
            "name": self.name,
            "issuer": self.issuer,
            "state": "failing" if faults else "ok" if contacted else "unused",
            "detail": str(faults[0]) if faults else None,
            "backing_off": max(backoff.remaining(now) for backoff in endpoints),
            "key_set_age": now - self.key_set.fetched if has_keys else None,
        }
