"""Which tokens are valid, and the keys behind that."""

import asyncio
import json

import jwt
import pytest
from aiohttp import web

from tests.support.clock import until
from tests.support.jose import Key, b64
from tests.support.setups import AUDIENCE, guarded, guarded_peers


def key_fetches(issuer):
    return sum(seen.target == "/jwks" for seen in issuer.fetches)


def refused(answer):
    return answer.status == 401 and 'error="invalid_token"' in answer.headers["WWW-Authenticate"]


@pytest.mark.parametrize(
    "alg", ["RS256", "RS512", "PS256", "PS384", "ES256", "ES384", "ES512", "EdDSA"]
)
async def test_each_algorithm_is_verified(world, alg):
    it = await guarded(world, alg=alg)
    token = it.token()
    assert (await it.call(token)).status == 200
    head, _, signature = token.split(".")
    assert refused(await it.call(f"{head}.{it.token(sub='root').split('.')[1]}.{signature}"))
    assert [seen.headers["X-User"] for seen in it.workload.seen] == ["alice"]


async def test_both_names_of_eddsa_are_one_algorithm(world):
    it = await guarded_peers(world, alg="EdDSA")
    it.issuer.documents["/jwks"] = {"keys": [it.issuer.keys[0].published | {"alg": "EdDSA"}]}
    await it.start(world)
    assert (await it.call(it.token(header={"alg": "Ed25519"}))).status == 200


async def test_the_habits_of_real_issuers_are_accepted(world, clock):
    it = await guarded(world)
    habits = [
        {"aud": ["https://other.example", AUDIENCE]},
        {"nbf": clock() + 1},
        {"exp": clock() - 29},
        {"scope": ["a", "wiki.read"]},
        {"scope": None, "scp": "a wiki.read"},
        {"scope": None, "scp": ["wiki.read"]},
        {"typ": "application/AT+JWT"},
        {"typ": "JWT", "jti": None, "iat": None, "azp": "app"},
        {"typ": None},
        {"header": {"kid": None}},
        {"header": {"vendor": {"a": 1}, "x5c": ["A" * 2000] * 2}},
        {"groups": [f"a-group-with-a-long-name-{n}" for n in range(400)]},
    ]
    assert [h for h in habits if (await it.call(it.token(**h))).status != 200] == []
    assert (await it.call(headers={"Authorization": f"bearer  {it.token()}"})).status == 200


async def test_tokens_that_are_not_valid_access_tokens_are_refused(world, clock):
    it, stranger = await guarded(world), Key()
    kid = it.issuer.keys[0].kid
    changes = [
        {"exp": clock() - 30},
        {"exp": None},
        {"exp": str(clock() + 60)},
        {"exp": 10**400},
        {"nbf": clock() + 31},
        {"aud": None},
        {"aud": AUDIENCE + "/"},
        {"aud": {AUDIENCE: 1}},
        {"iss": None},
        {"iss": [it.issuer.url]},
        *({"typ": t} for t in ("oauth-id-jag+jwt", "txn-chain+jwt", "txntoken+jwt", "dpop+jwt", 7)),
        {"typ": "JWT", "at_hash": "x"},
        {"cnf": {"jwk": stranger.jwk}},
        {"cnf": "x"},
        {"header": {"crit": ["b64"], "b64": False}},
        {"header": {"alg": ["ES256"]}},
        {"header": {"kid": {}}},
        {"key": stranger, "header": {"kid": kid}},
        {"key": stranger, "header": {"kid": None, "jwk": stranger.jwk}},
        {"padding": "x" * 25000},
    ]
    assert [str(c)[:60] for c in changes if not refused(await it.call(it.token(**c)))] == []
    payload = it.token().split(".")[1]
    claims = jwt.decode(it.token(), options={"verify_signature": False})
    shared = jwt.encode(claims, json.dumps(it.issuer.keys[0].jwk)[1:], "HS256", {"kid": kid})
    for token in (
        b64(b'{"alg":"none"}') + f".{payload}.",
        shared,
        "opaque",
        "a.b.c",
        it.token() + "=",
    ):
        assert refused(await it.call(token))
    assert not it.workload.seen


async def test_a_trailing_slash_in_the_issuer_is_refused_and_pointed_at_in_the_log(world):
    it = await guarded(world)
    answer = await it.call(it.token(iss=it.issuer.url + "/"))
    assert refused(answer)
    assert it.issuer.url not in answer.body.decode()
    told = f'its iss is "{it.issuer.url}/", not "{it.issuer.url}" (they differ by a trailing slash)'
    assert it.gateway.events("refusal")[0]["detail"] == told


async def test_each_issuer_speaks_only_for_itself_and_only_on_its_routes(world):
    it, other = await guarded_peers(world, issuers=["acme", "other"]), await world.server()
    it.config["servers"]["other"] = {"issuer": other.url}
    strict = {**it.route, "name": "strict", "match": {"path": "/strict"}, "issuers": ["acme"]}
    it.config["inbound"]["routes"].insert(0, strict)
    await it.start(world)
    theirs = other.token(aud=AUDIENCE, scope="wiki.read")
    assert (await it.call(theirs)).status == 200
    assert refused(await it.call(theirs, "/strict"))
    assert refused(await it.call(it.token(key=other.keys[0])))


async def test_a_tenant_can_be_pinned(world):
    it = await guarded_peers(world)
    it.config["servers"]["acme"] |= {"tenant": "t-1", "tenant_claim": "tid"}
    await it.start(world)
    assert (await it.call(it.token(tid="t-1"))).status == 200
    for tenant in ("t-2", None, ["t-1"]):
        assert refused(await it.call(it.token(tid=tenant)))


async def test_pinned_claims_can_stand_in_for_an_audience(world):
    it = await guarded(
        world, audience=None, pinned_claims={"client_id": "app", "token_use": "access"}
    )
    good = {"aud": None, "client_id": "app", "token_use": "access"}
    assert (await it.call(it.token(**good))).status == 200
    assert refused(await it.call(it.token(**good | {"client_id": "other"})))
    assert refused(await it.call(it.token(**good | {"token_use": None})))


async def test_a_cached_token_is_still_judged_on_every_request(world, clock):
    it = await guarded_peers(world)
    other = {**it.route, "name": "other", "match": {"path": "/other"}, "audience": "urn:other"}
    it.config["inbound"]["routes"].insert(0, other)
    token = (await it.start(world)).token(exp=clock() + 10)
    assert (await it.call(token)).status == 200
    assert refused(await it.call(token, "/other"))
    clock.advance(40)
    assert refused(await it.call(token))
    assert it.gateway.metric("cache_lookups_total", result="hit") == 2


async def test_a_new_key_is_fetched_once_and_unknown_ones_at_most_every_five_seconds(world, clock):
    it = await guarded(world)
    await it.call(it.token())
    it.issuer.keys.insert(0, Key())
    answers = await asyncio.gather(*(it.call(it.token()) for _ in range(20)))
    assert ({answer.status for answer in answers}, key_fetches(it.issuer)) == ({200}, 2)
    for fetches in (2, 3):
        answers = await asyncio.gather(*(it.call(it.token(key=Key())) for _ in range(20)))
        assert all(map(refused, answers))
        assert key_fetches(it.issuer) == fetches
        clock.advance(5)
    assert len(it.gateway.app.runtime.caches["verified_tokens"]) == 21


async def test_a_withdrawn_key_takes_its_cached_tokens_with_it(world, clock):
    it = await guarded(world)
    token = it.token()
    assert (await it.call(token)).status == 200
    it.issuer.keys = [Key(kid=it.issuer.keys[0].kid)]
    clock.advance(300)
    await until(lambda: it.gateway.app.runtime.servers["acme"].key_set.fetched == clock())
    assert refused(await it.call(token))


async def test_the_last_good_keys_serve_through_an_outage_for_a_bounded_time(world, clock):
    it = await guarded(world)
    it.issuer.lifetime = 10000
    token = it.token()
    await it.call(token)
    working, it.issuer.documents["/jwks"] = (
        it.issuer.documents["/jwks"],
        lambda _: web.Response(status=500),
    )
    clock.advance(3599)
    assert (await it.call(token)).status == 200
    assert (await it.call(it.token(key=Key()))).problem == (503, "issuer_unavailable")
    clock.advance(2)
    assert (await it.call(token)).problem == (503, "issuer_unavailable")
    it.issuer.documents["/jwks"] = working
    clock.advance(2)
    assert (await it.call(token)).status == 200


async def test_the_usable_keys_of_a_mixed_set_are_used(world):
    it, for_encryption = await guarded_peers(world), Key()
    unusable = [
        for_encryption.published | {"use": "enc"},
        {"kty": "AKP", "kid": "pq"},
        {"kty": "EC", "crv": "brainpool", "x": "AA", "y": "AA"},
        {"kty": "OKP", "crv": "X25519", "x": b64(bytes(32))},
        {"kty": "oct", "k": "AAAA"},
        {"kty": "RSA", "n": 7},
        "text",
    ]
    it.issuer.documents["/jwks"] = {
        "keys": [*unusable, Key("RS256").jwk, it.issuer.keys[0].published]
    }
    await it.start(world)
    assert (await it.call(it.token())).status == 200
    assert (await it.call(it.token(header={"kid": None}))).status == 200
    assert refused(await it.call(it.token(key=for_encryption)))


async def test_keys_can_be_given_in_a_file(world):
    it = await guarded_peers(world)
    it.config["servers"]["acme"]["jwks"] = world.secret(json.dumps(it.issuer.keys[0].jwk))
    await it.start(world)
    assert (await it.call(it.token())).status == 200
    assert not it.issuer.fetches


ACTIVE = {"active": True, "sub": "bob", "aud": AUDIENCE, "scope": "wiki.read"}


async def test_an_opaque_token_is_introspected_once_and_believed_for_a_short_time(world, clock):
    it = await guarded(world, introspect="acme")
    it.issuer.opaque["opaque"] = ACTIVE
    assert {a.status for a in await asyncio.gather(*(it.call("opaque") for _ in range(5)))} == {200}
    assert it.workload.seen[0].headers["X-User"] == "bob"
    it.issuer.opaque.clear()
    assert (await it.call("opaque")).status == 200
    clock.advance(30)
    for _ in range(3):
        assert refused(await it.call("opaque"))
    assert [seen.form["client_id"] for seen in it.issuer.seen] == ["wiki"] * 2


@pytest.mark.parametrize(
    "change",
    [
        {"active": "true"},
        {"aud": "urn:other"},
        {"exp": 1},
        {"iss": "https://other.example"},
        {"token_type": "refresh_token"},
        {"token_type": "DPoP"},
        {"cnf": {"jkt": "x"}},
    ],
)
async def test_an_introspected_token_is_judged_like_any_other(world, change):
    it = await guarded(world, introspect="acme")
    it.issuer.opaque["opaque"] = ACTIVE | change
    assert refused(await it.call("opaque"))


async def test_junk_that_draws_error_pages_does_not_shut_introspection_off(world):
    it = await guarded_peers(world, introspect="acme")
    it.config["servers"]["acme"] |= {"client_id": "api", "client_secret": world.secret("a-secret")}
    await it.start(world)
    it.issuer.opaque["good"] = {"active": True, "aud": AUDIENCE, "scope": "wiki.read"}
    for status in (400, 403, 413, 414):
        it.issuer.script.append(web.Response(status=status, text="<html>"))
        assert (await it.call(f"junk{status}")).status == 503
    assert (await it.call("good")).status == 200
