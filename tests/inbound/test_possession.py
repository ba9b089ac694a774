"""DPoP, and certificate-bound tokens."""

import base64
import ssl

import pytest

from tests.support.jose import Key, sha256
from tests.support.setups import AUDIENCE, guarded, guarded_peers
from tests.support.world import authority, client_tls


async def prove(it, key, token, path="/docs", **changes):
    proof = key.proof("GET", AUDIENCE + "/docs", it.issuer.clock(), token, **changes)
    return await it.call(path=path, headers={"Authorization": f"DPoP {token}", "DPoP": proof})


def said(answer):
    return answer.status, answer.headers["WWW-Authenticate"].partition(",")[0]


@pytest.mark.parametrize("alg", ["ES256", "RS256", "PS256", "EdDSA"])
async def test_a_proof_passes_once(world, clock, alg):
    it, key = await guarded(world), Key(alg)
    token = it.token(cnf={"jkt": key.jkt})
    assert (await prove(it, key, token, "/docs?q=1", jti="one")).status == 200
    assert not {"DPoP", "Authorization"} & it.workload.seen[0].headers.keys()
    clock.advance(59)
    assert said(await prove(it, key, token, jti="one")) == (401, 'DPoP error="invalid_dpop_proof"')


@pytest.mark.parametrize(
    "htu",
    ["HTTPS://API.wiki.example:443/docs", f"{AUDIENCE}/%64ocs", f"{AUDIENCE}/a/../docs?x#y"],
)
async def test_htu_may_be_spelled_in_any_equivalent_way(world, htu):
    it, key = await guarded(world), Key()
    assert (await prove(it, key, it.token(cnf={"jkt": key.jkt}), htu=htu)).status == 200


async def test_each_rule_of_a_proof_is_held(world, clock):
    it, key = await guarded(world), Key()
    token = it.token(cnf={"jkt": key.jkt})
    changes = [
        {"htm": "POST"},
        {"htu": f"{it.gateway.url()}/docs"},
        {"htu": f"{AUDIENCE}/docs/"},
        {"htu": "http://["},
        {"htu": 7},
        {"iat": clock() - 60},
        {"iat": clock() + 31},
        {"iat": None},
        {"jti": None},
        {"ath": None},
        {"ath": sha256("another")},
        {"header": {"typ": "JWT"}},
        {"header": {"alg": "none"}},
        {"header": {"alg": "HS256"}},
        {"header": {"jwk": None}},
        {"header": {"jwk": {"kty": "EC"}}},
        {"header": {"jwk": key.algorithm.to_jwk(key.private, as_dict=True)}},
        {"header": {"jwk": Key().jwk}},
    ]
    wrong = (401, 'DPoP error="invalid_dpop_proof"')
    assert [c for c in changes if said(await prove(it, key, token, **c)) != wrong] == []
    assert said(await it.call(headers={"Authorization": f"DPoP {token}"})) == wrong
    assert not it.workload.seen


async def test_a_stolen_token_is_useless_as_a_bearer_token_or_with_another_key(world):
    it = await guarded(world)
    token = it.token(cnf={"jkt": Key().jkt})
    assert said(await it.call(token)) == (401, 'Bearer error="invalid_token"')
    assert said(await prove(it, Key(), token)) == (401, 'DPoP error="invalid_token"')


async def test_an_unbound_token_is_refused_under_the_dpop_scheme_and_by_always(world):
    auto, always = await guarded(world), await guarded(world, dpop="always")
    assert said(await prove(auto, Key(), auto.token())) == (401, 'DPoP error="invalid_token"')
    assert said(await always.call(always.token())) == (401, 'DPoP error="invalid_token"')


@pytest.mark.parametrize("doubled", ["Authorization", "DPoP"])
async def test_two_credentials_are_refused(world, clock, doubled):
    it, key = await guarded(world), Key()
    token = it.token(cnf={"jkt": key.jkt})
    headers = {"Authorization": f"DPoP {token}", "DPoP": key.proof("GET", AUDIENCE, clock(), token)}
    answer = await it.call(headers=[*headers.items(), (doubled, headers[doubled])])
    assert (answer.status, it.workload.seen) == (400, [])


async def test_a_nonce_is_given_renewed_on_success_and_expires(world, clock):
    it, key = await guarded(world, dpop_nonce=True), Key()
    token = it.token(cnf={"jkt": key.jkt})
    answer = await prove(it, key, token, nonce="guess")
    assert said(answer) == (401, 'DPoP error="use_dpop_nonce"')
    nonce = answer.headers["DPoP-Nonce"]
    clock.advance(60)
    answer = await prove(it, key, token, nonce=nonce)
    assert answer.status == 200
    assert answer.headers["DPoP-Nonce"] != nonce
    clock.advance(60)
    assert said(await prove(it, key, token, nonce=nonce)) == (401, 'DPoP error="use_dpop_nonce"')


def der(issued):
    return ssl.PEM_cert_to_DER_cert(issued.cert_chain_pems[0].bytes().decode())


async def test_a_certificate_bound_token_needs_that_certificate(world):
    it = await guarded_peers(world)
    it.config["inbound"]["tls"] = {**world.certificate(), "client_ca": world.ca()}
    await it.start(world)
    mine, other = authority().issue_cert("mine.example"), authority().issue_cert("other.example")
    token = it.token(cnf={"x5t#S256": sha256(der(mine))})
    statuses = [(await it.call(token, ssl=client_tls(c))).status for c in (mine, other, None)]
    assert statuses == [200, 401, 401]


@pytest.mark.parametrize(
    ("network", "trusted", "status"),
    [("127.0.0.0/8", True, 200), ("127.0.0.0/8", False, 401), ("127.9.0.0/16", True, 401)],
)
async def test_a_certificate_in_a_header_is_believed_only_as_configured(
    world, network, trusted, status
):
    it, certificate = await guarded_peers(world), der(authority().issue_cert("mine.example"))
    it.config["inbound"] |= {"trusted_proxies": [network], "trust_client_cert_header": trusted}
    await it.start(world)
    headers = {"Client-Cert": f":{base64.b64encode(certificate).decode()}:"}
    token = it.token(cnf={"x5t#S256": sha256(certificate)})
    assert (await it.call(token, headers=headers)).status == status
