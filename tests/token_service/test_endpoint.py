"""The endpoint as HTTP: forms, limits, proofs, nonces, metadata and the audit log."""

import pytest

from tests.support.jose import Key, claims_of
from tests.support.peers import EXCHANGE, JWT_BEARER, JWT_DPOP, TYPE
from tests.support.token_service import ISSUER, basic, refusal, secret_of, why

METADATA = "/.well-known/oauth-authorization-server"
FORM = {"Content-Type": "application/x-www-form-urlencoded"}


async def test_a_malformed_request_gets_the_standard_error(sts):
    await sts.start()
    for form, reason in (
        ({"grant_type": None}, "grant_type"),
        ({"grant_type": (EXCHANGE, EXCHANGE)}, "twice"),
        ({"subject_token": ""}, "subject_token"),
        ({"subject_token_type": None}, "subject_token_type"),
        ({"wanted": "refresh_token"}, "requested_token_type"),
        ({"scope": b"\xff"}, "UTF-8"),
        ({"resource": ("r",) * 100}, "100 parameters"),
    ):
        assert reason in why(await sts.exchange(**form), "invalid_request")
    assert "assertion" in why(await sts.redeem(assertion=None), "invalid_request")
    for grant_type in ("refresh_token", "authorization_code", "client_credentials"):
        assert refusal(await sts.post("wiki", grant_type=grant_type)) == "unsupported_grant_type"
    assert sts.issued(await sts.exchange(unknown="ignored", scope=""))


async def test_only_a_posted_form_is_read(sts):
    await sts.start()
    answer = await sts.gateway.call("/token")
    assert (refusal(answer, 405), answer.headers["Allow"]) == ("invalid_request", "POST")
    assert refusal(await sts.gateway.call("/token", method="POST", json={})) == "invalid_request"
    in_query = f"/token?client_id=wiki&client_secret={secret_of('wiki')}"
    assert refusal(await sts.exchange(client=None, path=in_query), 401) == "invalid_client"
    assert refusal(await sts.gateway.call("/authorize")) == "unsupported_response_type"
    assert (await sts.gateway.call("/userinfo")).problem == (404, "no_route")


async def test_a_body_has_a_limit_however_it_is_framed(sts):
    sts.config["limits"] = {"token_request_size": "2KiB"}
    await sts.start()

    async def chunks():
        yield b"a=" + b"x" * 1500
        yield b"x" * 1500

    for data in (b"x" * 2049, chunks()):
        answer = await sts.gateway.call("/token", method="POST", headers=FORM, data=data)
        assert refusal(answer, 413) == "invalid_request"


async def test_tokens_have_a_limit_in_and_out(sts):
    key, large = Key(), "x" * 2**15
    await sts.start(
        clients={"wiki": {"public_keys": sts.public(key)}},
        to={"authorization_details_types": ["t"]},
    )
    assert sts.issued(await sts.ask("id-jag", {"groups": ["g" * 30] * 400}))
    for answer, error in (
        (await sts.ask("id-jag", {"pad": large}), "invalid_request"),
        (await sts.redeem(sts.grant(pad=large)), "invalid_grant"),
        (await sts.exchange(**sts.assertion(key, pad=large)), "invalid_client"),
        (await sts.exchange(authorization_details=[{"type": "t", "a": large}]), "invalid_request"),
    ):
        assert "larger than 32768" in why(answer, error)
    assert "deep" in why(await sts.transact(request_context="[" * 33 + "]" * 33), "invalid_request")


async def test_a_proof_is_checked_whole(sts):
    await sts.start()
    key = Key()
    used = sts.proof(key)
    assert sts.issued(await sts.exchange(dpop=used))
    for proof in (
        used,
        "junk",
        sts.proof(key, htm="GET"),
        sts.proof(key, htu=f"{sts.partner.url}/token"),
        sts.proof(key, iat=sts.now - 60),
        sts.proof(key, iat=sts.now + 31),
        sts.proof(key, jti=None),
        sts.proof(key, header={"typ": "JWT"}),
        sts.proof(key, header={"alg": "none"}),
        sts.proof(key, header={"jwk": Key().jwk}),
        sts.proof(key, header={"jwk": key.jwk | {"d": "AA"}}),
    ):
        for ask in (sts.exchange, sts.redeem):
            assert refusal(await ask(dpop=proof)) == "invalid_dpop_proof"
    twice = await sts.exchange(dpop=key, headers=[("DPoP", sts.proof(key))])
    assert refusal(twice) == "invalid_dpop_proof"
    respelt = sts.proof(Key("RS256"), htu="HTTPS://sts.wiki.example:443/token")
    assert sts.issued(await sts.exchange(dpop=respelt))["cnf"]


async def test_a_nonce_is_asked_for_and_does_not_use_the_grant_up(sts, clock):
    await sts.start(dpop_nonce=True)
    key = Key()
    grant = sts.grant("txn-chain", cnf={"jkt": key.jkt})

    async def redeem(nonce):
        return await sts.redeem(grant, grant_type=JWT_DPOP, dpop=sts.proof(key, nonce=nonce))

    for nonce in (None, "made-up"):
        challenge = await redeem(nonce)
        assert refusal(challenge) == "use_dpop_nonce"
    nonce = challenge.headers["DPoP-Nonce"]
    clock.advance(60)
    answer = await redeem(nonce)
    assert sts.issued(answer)
    assert answer.headers["DPoP-Nonce"] != nonce
    clock.advance(60)
    assert refusal(await sts.exchange(dpop=sts.proof(key, nonce=nonce))) == "use_dpop_nonce"
    assert sts.issued(await sts.exchange())


async def test_metadata_has_the_drafts_members_and_names_no_party(sts):
    await sts.start(accept={"authorization_details_types": ["pages"]})
    answer = await sts.gateway.call(METADATA)
    assert answer.body == (await sts.gateway.call("/.well-known/openid-configuration")).body
    metadata = answer.json
    for member in ("dpop", "token_endpoint_auth"):
        algorithms = set(metadata.pop(f"{member}_signing_alg_values_supported"))
        assert {"ES256", "RS256"} <= algorithms
        assert not algorithms & {"none", "HS256"}
    assert metadata == {
        "issuer": ISSUER,
        "token_endpoint": f"{ISSUER}/token",
        "authorization_endpoint": f"{ISSUER}/authorize",
        "jwks_uri": f"{ISSUER}/.well-known/jwks.json",
        "response_types_supported": [],
        "grant_types_supported": [EXCHANGE, JWT_BEARER, JWT_DPOP],
        "token_endpoint_auth_methods_supported": [
            "client_secret_basic",
            "client_secret_post",
            "private_key_jwt",
        ],
        "identity_chaining_requested_token_types_supported": [
            TYPE + name for name in ("id-jag", "jwt", "txn_token")
        ],
        "authorization_grant_profiles_supported": ["urn:ietf:params:oauth:grant-profile:id-jag"],
        "requested_claims_parameter_supported": True,
        "authorization_details_types_supported": ["pages"],
    }


async def test_metadata_follows_the_config(sts, world):
    tls = world.certificate() | {"client_ca": world.ca()}
    await sts.start(tls=tls, grants_from=[], to={"profiles": ["id-jag"]})
    metadata = (await sts.gateway.call(METADATA)).json
    assert metadata["grant_types_supported"] == [EXCHANGE]
    assert metadata["identity_chaining_requested_token_types_supported"] == [TYPE + "id-jag"]
    assert "authorization_grant_profiles_supported" not in metadata
    assert "tls_client_auth" in metadata["token_endpoint_auth_methods_supported"]
    assert metadata["tls_client_certificate_bound_access_tokens"] is True


@pytest.mark.parametrize("issuer", [f"{ISSUER}/a/b", f"{ISSUER}/a/b/"])
async def test_an_issuer_may_have_a_path(sts, issuer):
    await sts.start(issuer=issuer)
    for path in (f"{METADATA}/a/b", "/a/b/.well-known/openid-configuration"):
        metadata = (await sts.gateway.call(path)).json
        assert (metadata["issuer"], metadata["token_endpoint"]) == (issuer, f"{ISSUER}/a/b/token")
    assert (await sts.gateway.call(metadata["jwks_uri"].removeprefix(ISSUER))).json["keys"]
    assert sts.issued(await sts.exchange(path="/a/b/token", dpop=Key()))["iss"] == issuer


def last_decision(sts):
    line = dict(sts.gateway.events("decision")[-1])
    assert (line.pop("level"), line.pop("role")) == ("audit", "token_service")
    return {name: line[name] for name in line.keys() - {"time", "event", "ms"}}


async def test_each_token_issued_has_an_audit_line(sts):
    sts.config["log"] = {"level": "error"}
    await sts.start()
    token = await sts.txn_token(sts.access_token(email="private@wiki.example"))
    usual = {"outcome": "ok", "client": "wiki", "subject": "alice", "scope": "chat.read"}
    usual["txn"] = claims_of(token)["txn"]
    assert last_decision(sts) == usual | {"route": "transaction", "issuer": sts.idp.url}

    grant = sts.issued(await sts.chain(token, requested_claims=["email", "salary"]))
    usual |= {"partner": "chat", "profile": "txn-chain"}
    assert last_decision(sts) == usual | {
        "route": "issue",
        "issuer": ISSUER,
        "grant_jti": grant["jti"],
        "grant_subject": "alice",
        "released": ["email"],
    }

    issued = sts.issued(await sts.redeem(sts.grant("txn-chain", txn="t-1", jti="g-1")))
    assert last_decision(sts) == usual | {
        "route": "redeem",
        "client": "chat-at-wiki",
        "issuer": sts.partner.url,
        "scope": "wiki.read",
        "txn": "t-1",
        "grant_jti": "g-1",
        "token_jti": issued["jti"],
        "token_subject": "chat:alice",
    }
    assert len(sts.gateway.log) == 3
    assert "private@" not in str(sts.gateway.log)


async def test_each_refusal_has_an_audit_line_and_a_metric(sts):
    await sts.start()
    answer = await sts.exchange(scope="admin")
    line = last_decision(sts)
    assert (line["outcome"], line["subject"], line["peer"]) == (
        "invalid_scope",
        "alice",
        "127.0.0.1",
    )
    assert line["detail"].replace('"', "'") == answer.json["error_description"]
    await sts.exchange(client=None, headers=[("Authorization", basic("wiki", "a-near-miss"))])
    line = last_decision(sts)
    assert (line["outcome"], line["client"]) == ("invalid_client", "wiki")
    assert "a-near-miss" not in str(sts.gateway.log)
    assert sts.gateway.metric("errors_total", role="token_service") == 2


async def test_a_misplaced_token_is_not_quoted(sts):
    await sts.start()
    token = sts.idp.id_token()
    for name in ("audience", "resource"):
        assert "eyJ" not in why(await sts.exchange(**{name: token}), "invalid_target")
    assert "eyJ" not in str(sts.gateway.log)
