"""A route's access tokens, by subject.

The key is a hash of the whole subject token: the gateway has not verified it, so no claim in it
may stand for it. Subjects that have never had a token are kept apart, so that a flood of bad
tokens cannot push good ones out.
"""

import asyncio

from gateway.errors import Code, Fault
from gateway.oauth import claims
from gateway.oauth.values import digest, dumps
from gateway.outbound.chain import Chain
from gateway.outbound.entry import AccessToken, Entry
from gateway.runtime import Runtime, weight
from gateway.servers import shared
from gateway.servers.backoff import Backoff
from gateway.telemetry.trail import Trail


class TokenCache:
    def __init__(self, chain: Chain, runtime: Runtime, salt: str) -> None:
        """`salt` stands for all else that shapes a token: the route, its servers and our key."""
        self._chain = chain
        self._salt = salt
        self._clock = runtime.clock
        self._telemetry = runtime.telemetry
        self._proven = runtime.cache("access_tokens")
        self._unproven = runtime.cache("new_subjects")
        self._lookups = runtime.telemetry.metrics.cache_lookups

    def entry(self, subject: str) -> Entry:
        key = digest(self._salt + subject)
        try:
            entry: Entry = self._proven[key]
        except KeyError:
            entry = self._unproven.get(key) or self._unproven.setdefault(key, Entry(key))
        return entry

    def fresh(self, entry: Entry, subject: str, traceparent: str | None) -> AccessToken | None:
        """The cached token. One that nears its end is replaced in the background."""
        token, now = entry.token, self._clock()
        if token is None or now >= token.expires or token.learned is not entry.claims:
            self._lookups["access_tokens", "miss"] += 1
            return None
        self._lookups["access_tokens", "hit"] += 1
        if now >= token.refresh_at and not entry.flight:
            # If this fails the token serves on, and is tried again halfway to its end.
            token.refresh_at = max((now + token.expires) / 2, now + 1)
            entry.flight = shared.start(self._exchange(entry, subject, traceparent, True))
        return token

    async def obtain(
        self, entry: Entry, subject: str, traceparent: str | None, may_retry: bool
    ) -> AccessToken:
        wanted = entry.claims
        if entry.flight:
            token = await self._wait(entry.flight)
            # That exchange may have begun before a challenge taught us more.
            if token.learned is wanted or token.learned is entry.claims:
                return token
        if not entry.flight:
            self._check_backoff(entry)
            entry.flight = shared.start(self._exchange(entry, subject, traceparent, may_retry))
        return await self._wait(entry.flight)

    @staticmethod
    async def _wait(flight: asyncio.Task[AccessToken]) -> AccessToken:
        try:
            return await asyncio.shield(flight)
        except Fault as fault:
            raise fault.recast(fault.code) from None

    def _check_backoff(self, entry: Entry) -> None:
        if entry.backoff and entry.backoff.fault:
            fault, pause = entry.backoff.fault, entry.backoff.remaining(self._clock())
            if pause:
                raise fault.recast(
                    fault.code if fault.code.status < 500 else Code.backing_off, pause
                )

    async def _exchange(
        self, entry: Entry, subject: str, traceparent: str | None, may_retry: bool
    ) -> AccessToken:
        route = self._chain.route.name
        try:
            with Trail(self._telemetry, "exchange", "outbound", route, traceparent) as trail:
                token = await self._chain.run(subject, entry, trail, may_retry=may_retry)
        except Fault as fault:
            self._failed(entry, fault)
            raise
        finally:
            entry.flight = None
        entry.token, entry.backoff, entry.refused = token, None, ()
        kept = (
            token.authorization,
            entry.grant.token if entry.grant else "",
            entry.refresh_token or "",
        )
        entry.weight = weight(*kept, dumps(claims.entries(entry.claims)))
        self._unproven.pop(entry.key, None)
        self._proven[entry.key] = entry
        return token

    def _failed(self, entry: Entry, fault: Fault) -> None:
        refused = fault.code.status < 500 and fault.code is not Code.claims_missing
        if refused and entry.token and entry.token.learned is not entry.claims:
            # The token that we have still serves the calls that do not need those claims.
            entry.refused, entry.claims = entry.claims, entry.token.learned
        elif fault.code not in (Code.backing_off, Code.overloaded):
            entry.backoff = entry.backoff or Backoff()
            entry.backoff.failed(fault, self._clock())
