"""Mistakes that show only when settings are seen together."""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from difflib import get_close_matches
from importlib.util import find_spec

from gateway.config.document import Place
from gateway.config.root import Config
from gateway.config.routes import Inbound, InboundRoute, Match, OutboundRoute, Route
from gateway.config.servers import Server
from gateway.config.token_service import GrantsTo, SubjectRule, TokenService
from gateway.config.types import Address
from gateway.oauth import names, tokens, urls
from gateway.oauth.messages import SECRET_PARAMETERS
from gateway.oauth.profiles import PROFILES

Mistakes = Iterator[tuple[Place, str]]

_PUBLIC_ROUTE_KEYS = {*Route.model_fields, "public", "forward_token"}
_GATEWAYS_HEADERS = re.compile(
    "host|connection|upgrade|content-length|transfer-encoding|te|trailer|expect|keep-alive"
    "|authorization|dpop|txn-token|x-forwarded-(for|host|proto)"
)


def suggest(word: str, known: Collection[str]) -> str:
    if close := get_close_matches(word, known, n=1):
        return f"did you mean `{close[0]}`?"
    return f"expected one of: {', '.join(known)}" if known else "none is declared"


def mistakes(config: Config) -> Mistakes:
    if not (config.outbound or config.inbound or config.token_service):
        yield (), "nothing to run; add `outbound`, `inbound` or `token_service`"
    yield from _listeners(config)
    for name, server in config.servers.items():
        yield from _server(("servers", name), server)
    if outbound := config.outbound:
        yield from _routes("outbound", outbound.routes, outbound.listen)
        for n, route in enumerate(outbound.routes):
            yield from _outbound(("outbound", "routes", n), route, config)
        if outbound.intercept and not any(route.match.host for route in outbound.routes):
            yield ("outbound", "intercept"), "no host is routed; give a route a `match.host`"
        if outbound.intercept and outbound.mode == "authz":
            yield ("outbound", "intercept"), "`mode: authz` forwards nothing; remove one of them"
    if inbound := config.inbound:
        yield from _routes("inbound", inbound.routes, inbound.listen)
        for n, guarded in enumerate(inbound.routes):
            yield from _inbound(("inbound", "routes", n), guarded, inbound, config)
        if inbound.trust_client_cert_header and not inbound.trusted_proxies:
            yield ("inbound", "trust_client_cert_header"), "name the proxy in `trusted_proxies`"
    if config.token_service:
        yield from _token_service(("token_service",), config.token_service, config)
    if config.replay_store.redis and not find_spec("redis"):
        yield ("replay_store", "redis"), "install chaingate with its `redis` extra"
    if proxy := config.egress_proxy:
        if not proxy.url.startswith("http://"):
            yield ("egress_proxy", "url"), "expected an http:// proxy"
        if config.outbound and _points_at(proxy.url, config.outbound.listen):
            yield ("egress_proxy", "url"), "this is the gateway itself; name the corporate proxy"


def _listeners(config: Config) -> Mistakes:
    taken: dict[Address, str] = {}
    for name in ("outbound", "inbound", "token_service", "admin"):
        if (section := getattr(config, name)) and section.listen.port:
            if (other := taken.setdefault(section.listen, name)) != name:
                yield (name, "listen"), f"`{other}` listens there too; choose another port"


def _points_at(url: str, listen: Address) -> bool:
    parts = urls.split(url)
    host = "127.0.0.1" if parts.hostname == "localhost" else parts.hostname
    here = host == listen.host or (urls.is_loopback(host) and listen.host in ("0.0.0.0", "::"))
    return here and (parts.port or urls.DEFAULT_PORTS[parts.scheme]) == listen.port


def _encrypted(place: Place, url: str | None, allowed: bool) -> Mistakes:
    if url and not allowed and not urls.is_private_channel(url):
        yield place, "http:// is for loopback; use https://, or set `insecure_http: true` beside it"


def _known(place: Place, used: Iterable[str | None], known: Collection[str], what: str) -> Mistakes:
    for name in used:
        if name is not None and name not in known:
            yield place, f"no {what} is named `{name}`; {suggest(name, known)}"


def _client_of(place: Place, name: str | None, config: Config) -> Mistakes:
    yield from _known(place, [name], config.servers, "server")
    if name in config.servers and not config.servers[name].client_id:
        yield place, f"the gateway is a client of `{name}` here; give that server a `client_id`"


def _server(place: Place, server: Server) -> Mistakes:
    for key in ("issuer", "metadata_url", "token_endpoint", "introspection_endpoint", "jwks_uri"):
        yield from _encrypted((*place, key), getattr(server, key), server.insecure_http)
    if server.auth_method and not server.credentials()[server.auth_method]:
        yield (*place, "auth_method"), f"give the credential that {server.auth_method} needs"
    given = (server.client_secret, server.private_key, server.client_assertion)
    if sum(credential is not None for credential in given) > 1 and not server.auth_method:
        yield place, "it has several credentials; keep one, or choose with `auth_method`"
    if server.jwks and server.jwks_uri:
        yield (*place, "jwks"), "give `jwks` or `jwks_uri`, not both"
    key_read = server.private_key if server.private_key and server.private_key.value else None
    if key_read and "alg" in server.assertion.header:
        if server.assertion.header["alg"] not in (usable := key_read.key.public.algorithms):
            yield (*place, "assertion", "header", "alg"), f"the key signs with {', '.join(usable)}"


def _hides(earlier: Match, later: Match) -> bool:
    host = later.host or ""
    return (
        f"{later.prefix}/".lower().startswith(f"{earlier.prefix}/".lower())
        and earlier.host in (None, host, host.rpartition(":")[0])
        and (
            not earlier.methods or (bool(later.methods) and {*later.methods} <= {*earlier.methods})
        )
    )


def _routes(section: str, routes: Sequence[Route], listen: Address) -> Mistakes:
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
        if route.upstream and _points_at(route.upstream, listen):
            yield (*place, "upstream"), "this is the route's own listener; name the real upstream"


def _outbound(place: Place, route: OutboundRoute, config: Config) -> Mistakes:
    yield from _encrypted((*place, "upstream"), route.upstream, route.insecure_http)
    yield from _client_of((*place, "local"), route.local, config)
    if route.broker:
        yield from _known((*place, "remote"), [route.remote], config.servers, "server")
    else:
        yield from _client_of((*place, "remote"), route.remote, config)
    if route.remote is None and not route.resource_metadata:
        yield place, "without resource metadata the remote server cannot be found; name `remote`"
    profile, subject = PROFILES[route.profile], route.subject
    if route.reuse_grant and profile.single_use:
        yield (*place, "reuse_grant"), f"a {profile.name} grant has one use; remove this key"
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
        yield from _client_of((*place, "self_signed", "server"), signed.server, config)
        if signed.server in config.servers and not config.servers[signed.server].private_key:
            yield (*place, "self_signed"), f"give `{signed.server}` a `private_key` to sign with"
        if (subject.type or profile.subject_types[0]) != names.TXN_TOKEN:
            yield (*place, "self_signed"), "this gives a Txn-Token; use `profile: txn-chain`"


def _inbound(place: Place, route: InboundRoute, inbound: Inbound, config: Config) -> Mistakes:
    if route.upstream is None and inbound.mode == "proxy":
        yield place, "`upstream` is missing; add the workload's URL"
    if route.public:
        for key in sorted(route.model_fields_set - _PUBLIC_ROUTE_KEYS):
            yield (*place, key), f"a public route checks no token; remove `{key}` or `public`"
        return
    if not route.issuers or not (route.audience or "client_id" in route.pinned_claims):
        yield place, "a route needs `issuers` and `audience`, or `public: true`"
    yield from _known((*place, "issuers"), route.issuers, config.servers, "server")
    if route.introspect:
        yield from _known((*place, "introspect"), [route.introspect], route.issuers, "issuer")
        yield from _client_of((*place, "introspect"), route.introspect, config)
    if route.transaction:
        yield from _client_of((*place, "transaction", "server"), route.transaction.server, config)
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


def _token_service(place: Place, service: TokenService, config: Config) -> Mistakes:
    yield from _encrypted((*place, "issuer"), service.issuer, service.insecure_http)
    for name, client in service.clients.items():
        here = (*place, "clients", name)
        if not (client.secret or client.public_keys or client.certificate_name):
            yield here, "a client needs `secret`, `public_keys` or `certificate_name`"
        mutual_tls = service.tls and service.tls.client_ca
        if (client.certificate_name or client.certificate_bound) and not mutual_tls:
            yield here, "client certificates need `token_service.tls.client_ca`"
    if transactions := service.transactions:
        here = (*place, "transactions")
        yield from _known((*here, "clients"), transactions.clients, service.clients, "client")
        yield from _known(
            (*here, "subjects_from"), transactions.subjects_from, config.servers, "server"
        )
        yield from _known(
            (*here, "self_signed"), transactions.self_signed, transactions.clients, "client"
        )
        for name in transactions.self_signed.keys() & service.clients.keys():
            if not service.clients[name].public_keys:
                yield (*here, "self_signed", name), "give this client `public_keys`"
    for key in ("grants_to", "grants_from"):
        taken: set[tuple[str, str]] = set()
        for n, agreement in enumerate(getattr(service, key)):
            here = (*place, key, n)
            yield from _known((*here, "server"), [agreement.server], config.servers, "server")
            yield from _known((*here, "clients"), agreement.clients, service.clients, "client")
            parties = {(agreement.server, client) for client in agreement.clients}
            if parties & taken:
                yield here, "an earlier agreement has this server and client; merge the two"
            taken |= parties
            partner = config.servers.get(agreement.server)
            if partner and partner.issuer == service.issuer:
                yield (*here, "server"), "this is the service's own issuer; name the partner"
            for rule in agreement.subject:
                yield from _subject_rule((*here, "subject"), rule)
    for n, to in enumerate(service.grants_to):
        yield from _grants_to((*place, "grants_to", n), to, config)
    for n, accepted in enumerate(service.grants_from):
        if accepted.bare_subjects and len({a.server for a in service.grants_from}) > 1:
            message = "one partner could then name another's user; remove this key"
            yield (*place, "grants_from", n, "bare_subjects"), message


def _grants_to(place: Place, agreement: GrantsTo, config: Config) -> Mistakes:
    yield from _known((*place, "subjects_from"), agreement.subjects_from, config.servers, "server")
    if agreement.broker:
        yield from _client_of((*place, "broker"), agreement.server, config)
    for key in ("release", "always_release"):
        for name in getattr(agreement, key):
            if name in ("rctx", "tctx"):
                yield (*place, key), f"name the parts that may cross, such as `{name}.x`"
            elif name != "scope" and tokens.is_reserved(name):
                yield (*place, key), f"`{name}` is never released; remove it"


def _subject_rule(place: Place, rule: SubjectRule) -> Mistakes:
    if rule.table is not None and rule.pattern:
        yield place, "a rule has a `table` or a `pattern`; make two rules"
    parts = re.findall(r"\{(\w+)\}", rule.pattern or "")
    if rule.name and not rule.pattern:
        yield place, "`name` needs a `pattern`"
    yield from _known(
        place, re.findall(r"\{(\w+)\}", rule.name or ""), parts, "part of the pattern"
    )
