"""A good request with parts of it replaced gets a token or an OAuth error, and never a 500."""

import asyncio
import json
import re
from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.jose import Key
from tests.support.peers import EXCHANGE, JWT_BEARER, JWT_DPOP, TYPE
from tests.support.token_service import CHAT_API, DOMAIN, ISSUER, TYPS, WIKI_API


def members(names, values):
    return st.dictionaries(st.sampled_from(names.split()), values, max_size=2)


ODD = ["", "\ud800", "é", "\0", "a b", "x" * 600, "http://[", "wiki", "RSA", "OKP", 10**30, -1e300]
KEYS = st.sampled_from(["type", "name", "value", "values", "jkt", "x5t#S256", "email", "a.b", ""])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.sampled_from(ODD),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2),
    max_leaves=4,
)
WORDS = [EXCHANGE, JWT_BEARER, JWT_DPOP, DOMAIN, ISSUER, CHAT_API, WIKI_API, "wiki", "a.b.c"]
WORDS += [TYPE + kind for kind in ("jwt", "id-jag", "id_token", "access_token", "txn_token")]
TEXT = st.sampled_from(WORDS) | JSON.map(json.dumps) | st.text(max_size=8) | st.binary(max_size=8)
CHANGES = {
    "form": members(
        "grant_type requested_token_type subject_token subject_token_type audience resource scope "
        "assertion authorization_details requested_claims request_context request_details "
        "client_id client_secret client_assertion client_assertion_type actor_token",
        st.none() | TEXT | st.tuples(TEXT, TEXT),
    ),
    "claims": members(
        "iss sub aud azp exp nbf iat jti scope scp resource client_id cnf requested_cnf txn req_wl "
        "txn_claims rctx tenant aud_tenant acr auth_time email email_verified "
        "authorization_details",
        JSON,
    ),
    "header": members("alg typ kid crit", JSON),
    "assertion": members("iss sub aud exp nbf iat jti", JSON),
    "proof": members("htm htu iat jti nonce", JSON),
    "jwk": members("kty crv x y n e alg kid", JSON),
}
ONE_CHANGE = st.one_of(st.tuples(st.just(part), change) for part, change in CHANGES.items())
KINDS = st.sampled_from([(leg, profile) for leg in ("issue", "redeem", "mint") for profile in TYPS])


async def test_no_form_gives_a_500(sts, world):
    key, roomy = Key(), {"authorization_details_types": ["wiki"], "profiles": list(TYPS)}
    rules = [{"claim": "email", "pattern": "{x}"}, {"pairwise": world.secret("pairwise-key")}]
    keyed = {"public_keys": sts.public(key), "rate_limit": 10**6}
    await sts.start(
        to=roomy | {"subject": rules, "always_release": ["email", "rctx.a.b"]},
        accept=roomy | {"subject": rules, "broker": True, "claims": ["email", "rctx.name"]},
        clients={"wiki": keyed, "chat-at-wiki": keyed},
        transactions={"id_token_scope": "chat.read"},
    )
    subjects = {
        "id-jag": (sts.idp.id_token, "id_token", "id-jag"),
        "txn-chain": (sts.idp.txn_token, "txn_token", "jwt"),
        "chaining": (sts.access_token, "access_token", "jwt"),
    }
    outcomes = Counter()

    async def send(leg, profile, changes):
        changed = {part: changes.get(part, {}) for part in CHANGES}
        said = {**changed["claims"], "header": changed["header"]}
        client = "chat-at-wiki" if leg == "redeem" else "wiki"
        form = sts.assertion(key, client, **changed["assertion"]) | changed["form"]
        form["dpop"] = sts.proof(key, header={"jwk": key.jwk | changed["jwk"]}, **changed["proof"])
        make, kind, wanted = subjects[profile]
        if leg == "redeem":
            return await sts.redeem(sts.grant(profile, **said), **form)
        if leg == "mint":
            return await sts.transact(make(**said), kind, **form)
        return await sts.exchange(make(**said), kind, wanted, **form)

    @settings(max_examples=800)
    @given(KINDS, st.lists(ONE_CHANGE, min_size=1, max_size=2).map(dict))
    def check(kind, changes):
        answer = asyncio.run_coroutine_threadsafe(send(*kind, changes), loop).result(30)
        assert answer.status in (200, 400, 401), sts.gateway.events("internal_error")[-1:]
        if answer.status != 200:
            assert re.fullmatch(r"[ !#-\[\]-~]+", answer.json["error_description"])
        outcomes[answer.json.get("error", kind[0])] += 1

    loop = asyncio.get_running_loop()
    await asyncio.to_thread(check)
    # The requests reached every part, and were not all stopped at the door.
    reached = {"issue", "redeem", "mint", "invalid_client", "invalid_dpop_proof", "invalid_grant"}
    assert reached <= outcomes.keys()
