"""Verifying the subject token of an exchange.

A token that is bound to a key is taken only from a client that proves it holds that key, or
from one that is trusted to have seen the proof (`checks_possession`).
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from gateway.config.token_service import TokenService
from gateway.errors import Invalid, OAuthError
from gateway.oauth import jwt, names, tokens
from gateway.oauth.values import JsonObject, shown, text
from gateway.runtime import Runtime
from gateway.servers.verify import tenant, verify
from gateway.token_service import naming
from gateway.token_service.clients import signed_by
from gateway.token_service.mint import Mint
from gateway.token_service.request import TokenRequest, refused_as

_THE_PROVIDERS = (names.REFRESH_TOKEN, names.SAML2, names.TOKEN_TYPE + "saml1")
_LONGEST_SELF_SIGNED = 300


@dataclass(slots=True)
class Subject:
    type: str
    claims: JsonObject
    """With `sub` unique among the trusted issuers, and `tenant` under that name."""
    scope: tuple[str, ...] | None
    """None for the types that carry no authorization."""
    cnf: JsonObject
    """The binding that the client has proved."""
    local_name: str
    """`sub`, also unique among the tenants of an issuer whose tenant is not pinned."""


class Subjects:
    def __init__(self, settings: TokenService, mint: Mint, runtime: Runtime) -> None:
        self._mint = mint
        self._trust_domain = [settings.transactions.trust_domain] if settings.transactions else []
        self._servers = runtime.servers
        sections = (*settings.grants_to, settings.transactions)
        self._issuers = [name for each in sections if each for name in each.subjects_from]
        self._limits = runtime.config.limits

    async def verify(
        self, request: TokenRequest, types: Collection[str], trusted: Sequence[str]
    ) -> Subject:
        kind = request.parameters.require("subject_token_type")
        token = request.parameters.require("subject_token")
        if kind in _THE_PROVIDERS:
            raise OAuthError(
                "invalid_request",
                f"Only the identity provider can exchange a {tokens.short(kind)} subject",
            )
        if kind not in types:
            expected = " or ".join(map(tokens.short, types))
            raise OAuthError("invalid_request", f"subject_token_type must be {expected} here")
        if request.parameters.get("actor_token"):
            raise OAuthError("invalid_request", "actor_token is not supported")
        with refused_as("invalid_request", "The subject token"):
            parsed = jwt.parse_bounded(token, self._limits.token_size)
            tokens.check_type(parsed.typ, parsed.claims, kind)
            tokens.check_present(parsed.claims, "sub")
            subject = await self._vouched_for(parsed, kind, request, trusted)
            request.trail.about(subject.claims)
            tokens.check_time(parsed.claims, request.now, self._limits.clock_leeway)
            # No leeway here: a grant ends with its subject token, and would be born expired.
            if int(parsed.claims["exp"]) <= request.now:
                raise Invalid("time", "it has expired by this machine's clock")
            self._check_audience(parsed.claims, kind, request)
            if request.holds(cnf := tokens.confirmation(parsed.claims)):
                subject.cnf = cnf
            elif not request.client.checks_possession:
                raise Invalid("binding", "it is bound to a key that this request does not prove")
        return subject

    async def _vouched_for(
        self, token: jwt.Jwt, kind: str, request: TokenRequest, trusted: Sequence[str]
    ) -> Subject:
        claims, name = tokens.without_unverified(token.claims), token.claims["sub"]
        scope = None if kind in (names.ID_TOKEN, names.SELF_SIGNED) else tokens.scopes(claims)
        if kind == names.SELF_SIGNED:
            if not signed_by(request.client, request.client_id, token):
                raise Invalid("signature", "it is not issued and signed by the asking client")
            # A workload's word counts for the subject's name and for nothing else.
            return Subject(kind, {"iss": claims["iss"], "sub": name}, None, {}, name)
        if kind == names.TXN_TOKEN and claims.get("iss") == self._mint.issuer:
            if not self._mint.keys.signer(token):
                raise Invalid("signature", "none of the service's keys verifies it")
            return Subject(kind, claims, scope, {}, name)
        server, _ = await verify(token, [self._servers[name] for name in trusted])
        its_tenant = tenant(server, claims)
        # A Txn-Token's `sub` is unique across tenants already.
        unpinned = None if server.settings.tenant or kind == names.TXN_TOKEN else its_tenant
        issuers = (*trusted, *self._issuers)
        named = {"sub": naming.at_home(server.name, issuers, None, name), "tenant": its_tenant}
        local_name = naming.at_home(server.name, issuers, unpinned, name)
        return Subject(kind, claims | named, scope, {}, local_name)

    def _check_audience(self, claims: JsonObject, kind: str, request: TokenRequest) -> None:
        client = request.client
        others = client.id_token_audiences if kind == names.ID_TOKEN else client.audiences
        ours = [request.client_id, *others]
        if kind == names.SELF_SIGNED:
            tokens.check_audience(claims, [self._mint.issuer], single=True)
            tokens.check_lifetime(
                claims, request.now, _LONGEST_SELF_SIGNED + self._limits.clock_leeway
            )
            if "iat" not in claims:
                raise Invalid("time", "it has no iat claim")
        elif kind == names.TXN_TOKEN:
            tokens.check_audience(claims, self._trust_domain or ours)
        else:
            tokens.check_audience(claims, ours)
        # OpenID Connect Core, 3.1.3.7: of several audiences, `azp` is the one that it was for.
        several = isinstance(claims.get("aud"), list) and len(claims["aud"]) > 1
        if kind == names.ID_TOKEN and several and text(claims.get("azp")) not in (None, *ours):
            raise Invalid("audience", f"it was issued to {shown(claims['azp'])}")
