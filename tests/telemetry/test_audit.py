"""The audit log and the access log."""

import re

import pytest

from tests.support.jose import Key, claims_of
from tests.support.operating import table
from tests.support.peers import error
from tests.support.process import ROOT
from tests.support.setups import RESOURCE, chain, chain_peers, guarded, guarded_peers


def audit(gateway):
    return [line for line in gateway.log if line["level"] == "audit"]


def has(line, **expected):
    assert {name: line.get(name) for name in expected} == expected


async def test_an_exchange_is_one_line_and_a_cached_call_is_none(world):
    it = await chain(world)
    assert [(await it.call()).status for _ in range(2)] == [200, 200]
    (line,) = audit(it.gateway)
    grant = claims_of(it.remote.seen[0].form["assertion"])
    has(line, event="exchange", role="outbound", route="chat", outcome="ok", scope="chat.read")
    has(line, subject="alice", issuer=it.local.issuer, grant_jti=grant["jti"])


async def test_two_companies_can_match_their_lines(world):
    it = await chain_peers(world, profile="txn-chain")
    issuer = "https://auth.chat.example"
    agreement = {"server": "wiki", "clients": ["wiki-at-chat"], "scope": "chat.read"}
    service = {
        "issuer": issuer,
        "signing_keys": [world.secret(Key().pem())],
        "clients": {"wiki-at-chat": {"secret": it.config["servers"]["chat"]["client_secret"]}},
        "grants_from": [agreement | {"resources": [RESOURCE]}],
    }
    servers = {"wiki": {"issuer": it.local.url}}
    partner = await world.gateway({"servers": servers, "token_service": service})
    it.config["servers"]["chat"] |= {"issuer": issuer, "token_endpoint": f"{partner.url()}/token"}
    it.api.issuer = None
    await it.start(world)
    token = it.local.txn_token()
    assert (await it.gateway.call(headers={"Txn-Token": token})).status == 200
    (ours,), (theirs,) = audit(it.gateway), audit(partner)
    has(ours, txn=claims_of(token)["txn"], outcome="ok")
    shared = ("txn", "grant_jti", "subject", "issuer", "scope", "outcome")
    has(theirs, event="decision", route="redeem", **{name: ours[name] for name in shared})


async def test_a_refused_grant_names_the_grant_the_step_and_the_servers_words(world):
    it = await chain(world)
    it.remote.script.append(error("invalid_grant", error_description="no agreement"))
    assert (await it.call()).status == 403
    exchange, refusal = audit(it.gateway)
    has(exchange, outcome="grant_refused", step="redemption", server="chat", subject="alice")
    assert exchange["grant_jti"] == claims_of(it.remote.seen[0].form["assertion"])["jti"]
    assert "invalid_grant: no agreement" in exchange["detail"]
    has(refusal, event="refusal", route="chat", outcome="grant_refused", peer="127.0.0.1")


async def test_a_refusal_that_the_api_caused_names_the_subject_and_shows_on_the_page(world):
    it = await chain(world)
    it.api.required_claims = ["unheard_of"]
    assert (await it.call()).problem == (403, "claims_missing")
    has(audit(it.gateway)[-1], event="refusal", step="call", subject="alice")
    has(it.gateway.app.status()["exchanges"][-1], outcome="claims_missing", subject="alice")


async def test_each_inbound_refusal_is_one_line_at_any_log_level(world):
    it = await guarded_peers(world, match={"path": "/api"})
    it.config["log"] = {"level": "error"}
    await it.start(world)
    forged = it.token(key=Key(kid=it.issuer.keys[0].kid), sub="root")
    for token in (it.token(), it.token(scope="other", txn="t-1"), forged, None):
        await it.call(token, "/api")
    await it.call(path="/elsewhere")
    narrow, unsigned, absent, lost = it.gateway.log
    has(narrow, outcome="insufficient_scope", subject="alice", txn="t-1", scope="other")
    has(narrow, event="refusal", route="api", issuer=it.issuer.issuer, step="scope")
    assert narrow["token_jti"]
    has(unsigned, outcome="invalid_token", subject=None)
    has(absent, outcome="no_token")
    has(lost, outcome="no_route")


async def test_the_access_log_is_opt_in_and_leaves_out_the_query(world):
    it = await guarded(world)
    await it.call(it.token())
    assert not it.gateway.events("request")
    it.config["log"] = {"access": True}
    await it.gateway.reload()
    await it.call(it.token(), "/pages/1?key=private")
    (line,) = it.gateway.events("request")
    has(line, role="inbound", route="api", method="GET", path="/pages/1", status=200)
    assert "private" not in str(line)


@pytest.mark.parametrize("place", ["path", "subject"])
async def test_a_token_in_an_odd_place_is_not_logged(world, place):
    it = await chain_peers(world)
    it.config["log"] = {"access": True}
    await it.start(world)
    stray = it.local.token()
    if place == "path":
        await it.call(f"/reset/{stray}/now")
        assert it.gateway.events("request")[0]["path"] == "/reset/[redacted]/now"
    else:
        await it.call(token=it.local.id_token(sub=stray))
        assert it.gateway.events("exchange")[0]["subject"] == "[redacted]"


def test_the_docs_name_every_event_that_is_logged():
    source = "".join(path.read_text() for path in (ROOT / "gateway").rglob("*.py"))
    logged = set(re.findall(r'(?:write|_begin)\(\s*"(?:info|warning|error)",\s*"(\w+)"', source))
    rows = table("observability.md", "Other events")
    assert "reload_failed" in logged
    assert logged <= {name for row in rows for name in re.findall(r"`(\w+)`", row[0])}
