"""Identity chaining, B.2 and B.3: each side against a scripted peer, then both together."""

import pytest

from tests.support.jose import Key, claims_of, header_of, verified
from tests.support.peers import JWT_BEARER, TYPE, error
from tests.support.token_service import CHAT_API, TYPS, Service, refusal, secret_of, why
from tests.support.world import free_port


async def start_broker(sts, **settings):
    credentials = {"client_id": "sts-at-chat", "client_secret": sts.world.secret("broker-secret")}
    sts.config["servers"]["chat"] |= credentials

    def redeem(seen):
        grant = verified(seen.form["assertion"], sts.key.jwk)
        cnf = grant.get("requested_cnf")
        token = sts.partner.token(sub=grant["sub"], cnf=cnf)
        kind = "DPoP" if cnf else "Bearer"
        return {"access_token": token, "token_type": kind, "scope": "s", "refresh_token": "r"}

    sts.partner.answer = redeem
    await sts.start(to={"broker": True}, **settings)


async def ask(sts, profile="id-jag", claims=(), **form):
    return await sts.ask(profile, claims, requested_token_type=TYPE + "access_token", **form)


async def test_a_client_asks_once_and_gets_the_partners_token_bound_to_its_key(sts, profile):
    await start_broker(sts)
    key = Key()
    answer = await ask(sts, profile, dpop=key)
    (seen,) = sts.partner.seen
    assert (seen.form["grant_type"], sts.partner.client(seen)) == (JWT_BEARER, "sts-at-chat")
    assert header_of(seen.form["assertion"])["typ"] == TYPS[profile]
    grant = claims_of(seen.form["assertion"])
    assert (grant["client_id"], grant["requested_cnf"]) == ("sts-at-chat", {"jkt": key.jkt})
    assert "cnf" not in grant
    assert "DPoP" not in seen.headers
    members = answer.json
    assert verified(members.pop("access_token"), sts.partner.keys[0].jwk)["cnf"] == {"jkt": key.jkt}
    assert members == {
        "issued_token_type": TYPE + "access_token",
        "token_type": "DPoP",
        "expires_in": 3600,
        "scope": "s",
    }


async def test_without_a_proof_the_token_is_a_bearer_and_a_bad_proof_goes_no_further(sts):
    await start_broker(sts)
    assert refusal(await ask(sts, dpop=sts.proof(Key(), htm="GET"))) == "invalid_dpop_proof"
    assert refusal(await ask(sts, scope="admin")) == "invalid_scope"
    assert not sts.partner.seen
    assert (await ask(sts)).json["token_type"] == "Bearer"
    assert "requested_cnf" not in claims_of(sts.partner.seen[0].form["assertion"])


async def test_the_client_need_know_only_the_api(sts, profile):
    await start_broker(sts)
    assert (await ask(sts, profile, audience=None, resource=CHAT_API)).status == 200
    assert (await ask(sts, profile, audience=None, resource="https://x.example/")).status == 400
    assert len(sts.partner.seen) == 1


async def test_brokering_is_opt_in(sts):
    await sts.start()
    assert "broker" in why(await ask(sts), "access_denied")


async def test_a_token_that_is_not_bound_as_asked_is_not_handed_on(sts):
    await start_broker(sts)
    for token, kind in (
        (sts.partner.token(), "DPoP"),
        (sts.partner.token(cnf={"jkt": Key().jkt}), "DPoP"),
        ("opaque", "Bearer"),
    ):
        sts.partner.script = [{"access_token": token, "token_type": kind}]
        assert refusal(await ask(sts, dpop=Key()), 502) == "server_error"


async def test_the_broker_answers_one_challenge_within_the_release_policy(sts):
    await start_broker(sts)
    claims = {"email": "a@b", "salary": 9}
    sts.partner.script = [error("insufficient_claims", required_claims=["email", "salary"])]
    assert (await ask(sts, claims=claims)).status == 200
    first, second = (claims_of(seen.form["assertion"]) for seen in sts.partner.seen)
    assert (first.keys() & claims.keys(), second.keys() & claims.keys()) == (set(), {"email"})
    assert first["jti"] != second["jti"]

    sts.partner.script = [error("insufficient_claims", required_claims=[c]) for c in claims]
    answer = await ask(sts, claims=claims)
    assert (refusal(answer), answer.json["required_claims"]) == ("insufficient_claims", ["salary"])
    assert len(sts.partner.seen) == 4


@pytest.mark.parametrize(
    ("theirs", "members", "status", "ours"),
    [
        ("invalid_grant", {}, 400, "access_denied"),
        ("insufficient_user_authentication", {}, 400, "insufficient_user_authentication"),
        ("insufficient_claims", {}, 400, "insufficient_claims"),
        ("insufficient_claims", {"required_claims": ["a", "a"]}, 400, "insufficient_claims"),
        ("invalid_client", {}, 502, "server_error"),
    ],
)
async def test_the_partners_refusal_is_not_blamed_on_the_client(sts, theirs, members, status, ours):
    await start_broker(sts)
    sts.partner.script = [error(theirs, **members)]
    assert refusal(await ask(sts), status) == ours
    assert len(sts.partner.seen) == 1


async def test_the_partners_malformed_list_is_not_handed_on(sts):
    await start_broker(sts)
    for lists in ([["a", "a"]], [["email"], ["two words"]]):
        sts.partner.script = [error("insufficient_claims", required_claims=each) for each in lists]
        answer = await ask(sts)
        assert refusal(answer) == "insufficient_claims"
        assert "required_claims" not in answer.json


@pytest.mark.parametrize("broker", [True, False])
async def test_requested_cnf_is_believed_only_from_a_broker(sts, broker):
    await sts.start(accept={"broker": broker, "require_binding": True})
    for cnf, kind in (({"jkt": Key().jkt}, "DPoP"), ({"x5t#S256": "abc"}, "Bearer")):
        answer = await sts.redeem(sts.grant(requested_cnf=cnf))
        if broker:
            assert (sts.issued(answer)["cnf"], answer.json["token_type"]) == (cnf, kind)
        else:
            assert "requested_cnf" in why(answer, "invalid_grant")
    assert refusal(await sts.redeem(sts.grant(requested_cnf={"kid": "k"}))) == "invalid_grant"


@pytest.mark.parametrize("broker", [True, False], ids=["brokered", "two-legs"])
async def test_two_domains_end_to_end(sts, world, profile, broker):
    chat, workload = await Service.plan(world), await world.api()
    for service in (sts, chat):
        address = f"127.0.0.1:{free_port()}"
        service.settings.update(listen=address, issuer=f"http://{address}", dpop_nonce=True)
    api = f"127.0.0.1:{free_port()}"
    at_chat = {"issuer": chat.issuer, "client_id": "edge"}
    at_chat["client_secret"] = world.secret(secret_of("edge"))

    chat.config["servers"]["wiki"] = {"issuer": sts.issuer}
    chat.config["servers"]["own"] = {"issuer": chat.issuer}
    guarded = {"name": "api", "upstream": workload.url, "issuers": ["own"], "audience": CHAT_API}
    guarded |= {"scope": "chat.read", "dpop": "always", "required_claims": ["email"]}
    guarded["claim_headers"] = {"X-User": "sub", "X-Email": "email"}
    chat.config["inbound"] = {"listen": api, "public_url": f"http://{api}", "routes": [guarded]}
    sts.config["servers"]["chat"] = at_chat
    await sts.start(to={"broker": broker, "clients": {"wiki": "edge"}})
    accept = {"server": "wiki", "clients": ["edge"], "scope": "chat.read", "resources": [CHAT_API]}
    await chat.start(accept=accept | {"broker": broker, "profiles": [profile]})

    home = {"issuer": sts.issuer, "client_id": "wiki"}
    home["client_secret"] = world.secret(secret_of("wiki"))
    route = {"name": "chat", "upstream": f"http://{api}", "profile": profile, "broker": broker}
    route |= {"local": "home", "remote": "chat", "resource": CHAT_API, "scope": "chat.read"}
    servers = {"home": home, "chat": {"issuer": chat.issuer} if broker else at_chat}
    sidecar = await world.gateway(
        {"servers": servers, "outbound": {"routes": [route | {"resource_metadata": False}]}}
    )

    token = (sts.idp.id_token if profile == "id-jag" else sts.access_token)(email="a@b")
    headers = {"Authorization": f"Bearer {token}"}
    if profile == "txn-chain":
        headers = {"Txn-Token": await sts.txn_token(token)}
    for _ in range(2):
        answer = await sidecar.call("/messages", headers=headers)
        assert answer.status == 200, answer.body
    assert [(s.headers["X-User"], s.headers["X-Email"]) for s in workload.seen] == [
        ("wiki:alice", "a@b")
    ] * 2
    # One token without the claim, one after the API's challenge, and none for the second call.
    redeemed = [line for line in chat.gateway.events("decision") if "token_jti" in line]
    assert [line["dpop"] for line in redeemed] == [True, True]
