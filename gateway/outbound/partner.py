"""Calling a partner's API with a token, and answering its challenges: once for each cause."""

import asyncio
import zlib
from functools import partial
from typing import Any

from gateway.errors import Code, Fault, Invalid, OAuthError
from gateway.oauth import challenge, claims, dpop, jwt
from gateway.oauth.values import load_object
from gateway.outbound.cache import TokenCache
from gateway.outbound.chain import HOLD_FAILED_REMEDY, Chain
from gateway.outbound.entry import AccessToken, Entry
from gateway.proxy.call import Call
from gateway.proxy.forward import Upstream
from gateway.proxy.message import Fields, Kept, Request
from gateway.proxy.response import Response
from gateway.runtime import Runtime

_CLAIMS = "insufficient_claims"
_MAX_CHALLENGE_BODY = 64 * 2**10


class Partner:
    def __init__(self, chain: Chain, runtime: Runtime, salt: str) -> None:
        self.name = chain.route.name
        self.chain = chain
        self.upstream = Upstream(chain.route, runtime.pool, ours=False)
        self._cache = TokenCache(chain, runtime, salt)
        self._clock = runtime.clock
        self._budget = runtime.budget
        self._limits = runtime.config.limits
        self._challenges = runtime.telemetry.metrics.challenges
        self._nonces: dict[str, str] = runtime.keep("nonces of upstreams", dict)

    async def authorize(self, request: Request) -> Fields:
        """The headers alone, for a proxy that makes the call itself."""
        subject = self.chain.subject.read(request)
        entry = self._cache.entry(subject)
        token = self._cache.fresh(entry, subject, request.traceparent)
        token = token or await self._cache.obtain(entry, subject, request.traceparent, True)
        return self._credentials(request, token)

    async def call(self, call: Call, kept: Kept) -> Response:
        cache, subject = self._cache, self.chain.subject.read(call)
        if call.body:
            call.body.keep(self._limits.retry_body_size, self._budget)
        entry = cache.entry(subject)
        retried: set[str] = set()
        while True:
            if not (token := cache.fresh(entry, subject, call.traceparent)):
                token = await cache.obtain(entry, subject, call.traceparent, _CLAIMS not in retried)
                if token.took_retry:
                    retried.add(_CLAIMS)
            response = await self.upstream.send(call, kept, partial(self._credentials, call, token))
            if token.ath and dpop.is_nonce(nonce := response.header(b"dpop-nonce").strip()):
                self._nonces[self.upstream.url] = nonce
            try:
                if response.status not in (401, 403):
                    return response
                if not (cause := await self._remedy(response, token, entry, retried)):
                    return response
                # The remedy is in place either way, so the caller's own next try will succeed.
                if call.body and not call.body.replayable:
                    self._count(cause, "deferred")
                    return response
            except BaseException as error:
                response.close()
                if isinstance(error, Fault) and (decoded := jwt.peek(subject)):
                    error.subject = decoded.claims
                raise
            response.close()
            retried.add(cause)
            self._count(cause, "retried")

    def _credentials(self, request: Request, token: AccessToken) -> Fields:
        fields = [(b"Authorization", token.authorization)]
        if token.ath and (prover := self.chain.prover):
            origin = self.upstream.url
            url, nonce = origin + self.upstream.target(request), self._nonces.get(origin)
            proof = prover.proof(request.method, url, self._clock(), nonce, token.ath)
            fields.append((b"DPoP", proof.encode()))
        return fields

    def _count(self, cause: str, remedy: str) -> None:
        self._challenges.labels(self.name, cause, remedy).inc()

    async def _remedy(
        self, response: Response, token: AccessToken, entry: Entry, retried: set[str]
    ) -> str | None:
        """Put right what the challenge names, and say which it was if a retry may help."""
        offered = challenge.parse(response.header(b"www-authenticate"))
        ours = {
            c.scheme: c.parameters.get("error") for c in offered if c.scheme in ("bearer", "dpop")
        }
        errors = set(ours.values())
        if (
            response.status == 403
        ):  # A 401 of this name is Entra's own, and the workload's to answer.
            return (
                await self._more_claims(response, token, entry, retried)
                if _CLAIMS in errors
                else None
            )
        if "use_dpop_nonce" in errors and token.ath:
            if "use_dpop_nonce" not in retried and response.header(b"dpop-nonce"):
                return "use_dpop_nonce"
            self._count("use_dpop_nonce", "failed")
        elif "insufficient_user_authentication" in errors:
            self._count("insufficient_user_authentication", "relayed")
        elif not token.ath and self.chain.prover and ours.keys() == {"dpop"}:
            self.chain.api_asks_for_dpop = True
            return self._new_token(token, entry, retried)
        elif "invalid_token" in errors:
            self.chain.resource.may_have_changed()
            return self._new_token(token, entry, retried)
        return None

    def _new_token(self, token: AccessToken, entry: Entry, retried: set[str]) -> str | None:
        now = self._clock()
        if "invalid_token" in retried:
            entry.renewal_failed_until = now + HOLD_FAILED_REMEDY
        if now < entry.renewal_failed_until:
            self._count("invalid_token", "failed")
            return None
        if entry.token is token:
            entry.token = entry.grant = None
        return "invalid_token"

    async def _more_claims(
        self, response: Response, token: AccessToken, entry: Entry, retried: set[str]
    ) -> str | None:
        required = self.chain.required(await self._listed(response), "call", "upstream")
        if not required:
            self._count(_CLAIMS, "relayed")
            return None
        if claims.covers(token.asked + entry.refused, required):
            self._count(_CLAIMS, "failed")
        else:
            if not claims.covers(entry.claims, required):
                entry.claims = claims.merge(entry.claims, required)
            if _CLAIMS not in retried:
                return _CLAIMS
            self._count(_CLAIMS, "deferred")
        names = ", ".join(claim.name for claim in required)
        error = OAuthError(_CLAIMS, "", {"required_claims": claims.entries(required)})
        detail = f"the API requires {names}, and the one retry did not bring them all"
        raise Fault(Code.claims_missing, detail, step="call", server="upstream", oauth=error)

    async def _listed(self, response: Response) -> Any:
        """The body's `required_claims`. The body stays as it is, in case it must be relayed."""
        try:
            async with asyncio.timeout(self._limits.token_timeout):
                body = await response.peek(_MAX_CHALLENGE_BODY) or b""
            if response.header(b"content-encoding").lower() in ("gzip", "deflate"):
                body = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(body, _MAX_CHALLENGE_BODY)
            return load_object(body).get("required_claims")
        except Fault as fault:
            raise fault.at("call", "upstream") from None
        except (Invalid, zlib.error, TimeoutError):
            return None
