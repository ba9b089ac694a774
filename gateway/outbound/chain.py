"""The flow of identity chaining: an exchange at home, then a redemption at the partner's."""

from dataclasses import dataclass
from math import inf
from typing import Any

from gateway.config.routes import OutboundRoute
from gateway.config.types import plain
from gateway.errors import Code, Fault, Invalid
from gateway.oauth import claims, dpop, names, profiles, tokens
from gateway.oauth.claims import Claims
from gateway.oauth.messages import Form, TokenResponse
from gateway.oauth.metadata import ResourceMetadata
from gateway.oauth.values import JsonObject, dumps, shown, text
from gateway.outbound.entry import AccessToken, Entry, Grant
from gateway.outbound.resource import Resource
from gateway.outbound.subject import SubjectSource
from gateway.runtime import Runtime
from gateway.servers.server import Server
from gateway.telemetry.trail import Trail

HOLD_FAILED_REMEDY = 5
_GRANT_MARGIN = 5
_LONGEST_MARGIN = 30


@dataclass(slots=True)
class _Run:
    """One subject's way through the flow."""

    entry: Entry
    trail: Trail
    subject_token: str
    subject_type: str
    remote: Server
    resource: tuple[str, ...]
    needs_dpop: bool
    asked: Claims = ()


def _note_grant(trail: Trail, grant: JsonObject) -> None:
    trail.about(grant)
    trail.note(grant_jti=text(grant.get("jti")))


class Chain:
    def __init__(self, route: OutboundRoute, runtime: Runtime, prover: dpop.Prover) -> None:
        self.route = plain(route)
        self.subject = SubjectSource(route, runtime)
        self.resource = Resource(route, runtime)
        self.prover = None if route.dpop == "never" else prover
        self.api_asks_for_dpop = False
        self._profile = profiles.PROFILES[route.profile]
        self._local = runtime.servers[route.local]
        self._clock = runtime.clock
        self._log = runtime.telemetry.log
        self._warned = False

    async def run(
        self, subject: str, entry: Entry, trail: Trail, *, may_retry: bool = True
    ) -> AccessToken:
        route, began = self.route, self._clock()
        metadata = await self.resource.metadata()
        remote = self.resource.remote(metadata)
        subject_token, subject_type, subject_ends = await self.subject.prepare(
            subject, entry, trail
        )
        found = (metadata.resource,) if metadata.resource and not route.remote else ()
        needs_dpop = route.dpop == "always" or metadata.needs_dpop or self.api_asks_for_dpop
        run = _Run(
            entry, trail, subject_token, subject_type, remote, route.resource or found, needs_dpop
        )
        took_retry = False
        while True:
            learned = entry.claims
            run.asked = claims.merge(self._hinted(metadata), route.requested_claims, learned)
            try:
                response, proved = await (self._brokered(run) if route.broker else self._legs(run))
                break
            except Fault as fault:
                if fault.code is Code.subject_rejected:
                    entry.refresh_token = None
                self._remedy(fault, run, may_retry and not took_retry)
                took_retry = True
        if not route.remote:
            self._check_meant_for_upstream(response, run)
        bound = self._is_bound(response, proved, run)
        trail.note(scope=response.scope, dpop=bound)
        margin = min((response.expires - began) / 10, _LONGEST_MARGIN)
        renewable = min(response.expires - margin, began + route.cache_ttl)
        expires = min(renewable, inf if subject_ends is None else subject_ends)
        # If the caller's own token is what ends first, a new exchange would gain nothing.
        futile = expires < renewable and not route.subject.self_signed
        return AccessToken(
            authorization=f"{'DPoP' if bound else 'Bearer'} {response.token}".encode(),
            ath=dpop.token_hash(response.token) if bound else None,
            asked=run.asked,
            learned=learned,
            took_retry=took_retry,
            expires=expires,
            refresh_at=inf if futile else began + (expires - began) * 0.75,
        )

    def _hinted(self, metadata: ResourceMetadata) -> list[claims.Claim]:
        allowed = self.route.allowed_claims
        return [c for c in metadata.required_claims if allowed is None or c.name in allowed]

    def required(self, listed: Any, step: str, server: str) -> Claims:
        """A challenge's `required_claims`; none if it has no list that may be forwarded."""
        try:
            required = claims.parse(listed)
        except Invalid:
            return ()
        if (allowed := self.route.allowed_claims) is not None:
            ours = [claim.name for claim in self.route.requested_claims]
            if beyond := [c.name for c in required if c.name not in (*allowed, *ours)]:
                detail = f"{server} asks for {shown(beyond)}, which allowed_claims does not list"
                raise Fault(Code.claims_not_allowed, detail, step=step, server=server)
        return required

    def _remedy(self, fault: Fault, run: _Run, may_retry: bool) -> None:
        """Returns only if asking again may help (insufficient-claims, 4.1 and 4.4)."""
        last_leg = "exchange" if self.route.broker else "redemption"
        if fault.code is not Code.claims_missing or fault.step != last_leg or not fault.oauth:
            raise fault
        required = self.required(
            fault.oauth.members.get("required_claims"), last_leg, run.remote.name
        )
        if claims.covers(run.asked, required):
            run.trail.challenged("insufficient_claims", "failed")
            run.entry.hold(fault, self._clock() + HOLD_FAILED_REMEDY)
            raise fault
        run.entry.claims = claims.merge(run.entry.claims, required)
        run.trail.challenged("insufficient_claims", "retried" if may_retry else "deferred")
        if not may_retry:
            raise fault

    async def _legs(self, run: _Run) -> tuple[TokenResponse, bool]:
        kept, run.entry.grant = run.entry.grant, None
        if kept and kept.asked == run.asked and self._clock() < kept.expires - _GRANT_MARGIN:
            _note_grant(run.trail, kept.claims)
            try:
                return await self._redeem(kept, run)
            except Fault as fault:  # The server may allow a grant one use.
                if fault.code not in (Code.grant_refused, Code.request_rejected):
                    raise
        return await self._redeem(await self._grant(run), run)

    async def _exchange(self, run: _Run, wanted: str, insist: bool) -> tuple[TokenResponse, bool]:
        route = self.route
        details = route.authorization_details
        form: Form = {
            "grant_type": names.TOKEN_EXCHANGE,
            "requested_token_type": wanted,
            "subject_token": run.subject_token,
            "subject_token_type": run.subject_type,
            "audience": run.remote.issuer,
            # In plain chaining, `resource` on this leg would name the partner's server.
            "resource": run.resource if self._profile.typed or route.broker else None,
            "scope": " ".join(route.scope),
            "authorization_details": dumps(details) if details else None,
            "requested_claims": dumps(claims.entries(run.asked)) if run.asked else None,
            **route.exchange,
        }
        return await self._local.token.request_token(
            run.trail, "exchange", form, run.entry.key, self.prover, insist=insist
        )

    async def _grant(self, run: _Run) -> Grant:
        route, local = self.route, self._local.name
        metadata = await run.remote.metadata("token_endpoint")
        endpoint = run.remote.url("token_endpoint", metadata)
        insist = route.dpop == "always" or route.require_bound_grant
        response, proved = await self._exchange(run, self._profile.requested_type, insist)
        try:
            if not (grant := response.decoded):
                raise Invalid("format", "it is not a signed JWT")
            _note_grant(run.trail, grant.claims)
            if response.token == run.subject_token or grant.typ == names.TXN_TOKEN_TYP:
                raise Invalid("type", "it is a token of our own domain")
            if self._profile.typed and grant.typ != self._profile.typ:
                raise Invalid("type", tokens.mismatch("typ", grant.typ, [self._profile.typ]))
            self._profile.check_audience(grant, run.remote.issuer, endpoint)
            jkt = tokens.confirmation(grant.claims).get("jkt")
        except Invalid as invalid:
            detail = f"the grant is not sent to {run.remote.name}: {invalid}"
            raise Fault(Code.bad_grant, detail, step="exchange", server=local) from None
        # ID-JAG 8.4.1.1 (3): only the grant itself shows whether the proof was heeded.
        if jkt != (self.prover.jkt if self.prover and jkt else None) or (
            route.require_bound_grant and not jkt
        ):
            detail = f"the grant is bound to {'another' if jkt else 'no'} key"
            raise Fault(Code.dpop_downgrade, detail, step="exchange", server=local)
        if proved and not jkt:
            run.trail.note(unbound_grant=True)
            if not self._warned:
                self._warned = True
                self._log.write("warning", "unbound_grant", route=route.name, server=local)
        return Grant(response.token, grant.claims, bool(jkt), run.asked, response.expires)

    async def _redeem(self, grant: Grant, run: _Run) -> tuple[TokenResponse, bool]:
        route, plain = self.route, not self._profile.typed
        supported = (await run.remote.metadata("token_endpoint")).supported("grant_types")
        form: Form = {
            "grant_type": profiles.redemption_grant_type(grant.bound, supported),
            "assertion": grant.token,
            # The typed profiles carry these in the grant.
            "resource": run.resource if plain else None,
            "scope": " ".join(route.scope) if plain else None,
            **route.redemption,
        }
        result = await run.remote.token.request_token(
            run.trail,
            "redemption",
            form,
            run.entry.key,
            self.prover,
            insist=grant.bound or run.needs_dpop,
        )
        run.entry.grant = grant if route.reuse_grant else None
        return result

    async def _brokered(self, run: _Run) -> tuple[TokenResponse, bool]:
        """Identity chaining, B.2. A server that is no broker answers with a token of its own."""
        response, proved = await self._exchange(run, names.ACCESS_TOKEN, run.needs_dpop)
        issued = response.decoded
        if response.token == run.subject_token or (
            issued and issued.claims.get("iss") != run.remote.issuer
        ):
            detail = f"the access token is not from {run.remote.name}; is the server a broker?"
            raise Fault(Code.bad_grant, detail, step="exchange", server=self._local.name)
        return response, proved

    @staticmethod
    def _check_meant_for_upstream(response: TokenResponse, run: _Run) -> None:
        """RFC 9728, 7.4: the upstream chose the server, which may be another API's."""
        if response.decoded and "aud" in response.decoded.claims:
            try:
                tokens.check_audience(response.decoded.claims, run.resource)
            except Invalid as invalid:
                detail = f"the token may be another API's: {invalid}; if it is not, name `remote`"
                fault = Fault(Code.discovery_failed, detail)
                raise fault.at("redemption", run.remote.name) from None

    def _is_bound(self, response: TokenResponse, proved: bool, run: _Run) -> bool:
        step, server = (
            ("exchange", self._local) if self.route.broker else ("redemption", run.remote)
        )
        if response.token_type not in ("bearer", "dpop"):
            detail = f"the access token's token_type is {shown(response.token_type)}"
            raise Fault(Code.bad_response, detail, step=step, server=server.name)
        bound = response.token_type == "dpop"
        ours = self.prover.jkt if self.prover and proved else None
        jkt = claims.find(response.decoded.claims, "cnf.jkt") if response.decoded else ours
        if bound and (not ours or jkt not in (ours, claims.MISSING)):
            detail = "the access token is bound to another key"
        elif self.route.dpop == "always" and not (bound and jkt == ours):
            detail = "the access token is not bound, and the route says dpop: always"
        else:
            return bound
        raise Fault(Code.dpop_downgrade, detail, step=step, server=server.name)
