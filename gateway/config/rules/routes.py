"""Mistakes in the routes."""

import re
from collections.abc import Sequence

from gateway.config.document import Place
from gateway.config.root import Config
from gateway.config.routes import Inbound, InboundRoute, Match, OutboundRoute, Route
from gateway.config.rules.common import Mistakes, client_of, encrypted, known, points_at
from gateway.config.types import Address
from gateway.oauth import names
from gateway.oauth.messages import SECRET_PARAMETERS
from gateway.oauth.profiles import PROFILES

_PUBLIC_ROUTE_KEYS = {*Route.model_fields, "public", "forward_token"}
_GATEWAYS_HEADERS = re.compile(
    "host|connection|upgrade|content-length|transfer-encoding|te|trailer|expect|keep-alive"
    "|authorization|dpop|txn-token|x-forwarded-(for|host|proto)"
)


def _hides(earlier: Match, later: Match) -> bool:
    host = later.host or ""
    return (
        f"{later.prefix}/".lower().startswith(f"{earlier.prefix}/".lower())
        and earlier.host in (None, host, host.rpartition(":")[0])
        and (
            not earlier.methods or (bool(later.methods) and {*later.methods} <= {*earlier.methods})
        )
    )


def of_routes(section: str, routes: Sequence[Route], listen: Address) -> Mistakes:
    named: set[str] = set()
    by_prefix: dict[tuple[str | None, str], list[Route]] = {}
    for n, route in enumerate(routes):
        place, match = (section, "routes", n), route.match
        if route.name in named:
            yield (*place, "name"), f"two routes are named `{route.name}`; rename one"
        named.add(route.name)
        segments = match.prefix.lower().split("/")
        if {".", ".."} & {*segments}:
            yield (*place, "match"), "no request may have a dot segment; remove it from the path"
        hosts = {None, match.host, (match.host or "").rpartition(":")[0]}
        prefixes = ("/".join(segments[: end + 1]) for end in range(len(segments)))
        near = (
            r for prefix in prefixes for host in hosts for r in by_prefix.get((host, prefix), ())
        )
        if other := next((other for other in near if _hides(other.match, match)), None):
            yield place, f"`{route.name}` is hidden by `{other.name}`; move it above that route"
        by_prefix.setdefault((match.host, match.prefix.lower()), []).append(route)
        if route.upstream and points_at(route.upstream, listen):
            yield (*place, "upstream"), "this is the route's own listener; name the real upstream"


def of_outbound_route(place: Place, route: OutboundRoute, config: Config) -> Mistakes:
    yield from encrypted((*place, "upstream"), route.upstream, route.insecure_http)
    yield from client_of((*place, "local"), route.local, config)
    if route.broker:
        yield from known((*place, "remote"), [route.remote], config.servers, "server")
    else:
        yield from client_of((*place, "remote"), route.remote, config)
    if route.remote is None and not route.resource_metadata:
        yield place, "without resource metadata the remote server cannot be found; name `remote`"
    profile, subject = PROFILES[route.profile], route.subject
    if route.reuse_grant and profile.single_use:
        yield (*place, "reuse_grant"), f"a {profile.name} grant has one use; remove this key"
    if route.broker and route.allowed_claims is not None:
        yield (*place, "allowed_claims"), "a broker answers challenges itself; use its `release`"
    remote = config.servers.get(route.remote or "")
    if route.profile == "txn-chain" and remote and remote.issuer in route.resource:  # 4.3.1
        yield (*place, "resource"), "in txn-chain this names the API, and never its server"
    if route.require_bound_grant and route.dpop == "never":
        yield (*place, "require_bound_grant"), "a bound grant needs DPoP; remove `dpop: never`"
    for leg in ("exchange", "redemption"):
        for name in getattr(route, leg).keys() & (SECRET_PARAMETERS | {"requested_claims"}):
            yield (*place, leg, name), f"`{name}` is the gateway's to set; remove it"
    place = (*place, "subject")
    if (
        sum(source is not None for source in (subject.header, subject.token, subject.self_signed))
        > 1
    ):
        yield place, "give only one of `header`, `token` and `self_signed`"
    if subject.via_refresh_token and subject.type != names.SAML2:
        yield place, "`via_refresh_token` is for `type: saml2`"
    if route.profile == "txn-chain" and subject.type not in (None, names.TXN_TOKEN):
        yield (*place, "type"), "txn-chain takes a Txn-Token; use `profile: chaining` for others"
    if signed := subject.self_signed:
        yield from client_of((*place, "self_signed", "server"), signed.server, config)
        if signed.server in config.servers and not config.servers[signed.server].private_key:
            yield (*place, "self_signed"), f"give `{signed.server}` a `private_key` to sign with"
        if (subject.type or profile.subject_types[0]) != names.TXN_TOKEN:
            yield (*place, "self_signed"), "this gives a Txn-Token; use `profile: txn-chain`"


def of_inbound_route(
    place: Place, route: InboundRoute, inbound: Inbound, config: Config
) -> Mistakes:
    if route.upstream is None and inbound.mode == "proxy":
        yield place, "`upstream` is missing; add the workload's URL"
    if route.public:
        for key in sorted(route.model_fields_set - _PUBLIC_ROUTE_KEYS):
            yield (*place, key), f"a public route checks no token; remove `{key}` or `public`"
        return
    if not route.issuers or not (route.audience or "client_id" in route.pinned_claims):
        yield place, "a route needs `issuers` and `audience`, or `public: true`"
    yield from known((*place, "issuers"), route.issuers, config.servers, "server")
    if route.introspect:
        yield from known((*place, "introspect"), [route.introspect], route.issuers, "issuer")
        yield from client_of((*place, "introspect"), route.introspect, config)
    if route.transaction:
        yield from client_of((*place, "transaction", "server"), route.transaction.server, config)
    if route.token == "txn_token":
        for key in sorted(
            route.model_fields_set & {"introspect", "transaction", "dpop", "dpop_nonce"}
        ):
            yield (*place, key), f"`{key}` is for access tokens; remove it"
    elif not (route.public_url or inbound.public_url):
        yield place, "set `inbound.public_url` to the URL that callers use"
    for header in route.claim_headers:
        if _GATEWAYS_HEADERS.fullmatch(header.lower().replace("_", "-")):
            yield (*place, "claim_headers", header), "the gateway sets this header; choose another"
