"""What the workload is told, and what a caller cannot tell it."""

import json
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.inbound.identity import header_value
from tests.support.jose import claims_of
from tests.support.peers import TYPE, error
from tests.support.setups import guarded, guarded_peers


async def test_claims_become_one_header_each(world):
    names = {
        "X-Name": "name",
        "X-Groups": "groups",
        "X-Ok": "ok",
        "X-Geo": "rctx.geo",
        "X-No": "no",
    }
    it = await guarded(world, claim_headers=names)
    await it.call(
        it.token(name="Zoë\r\nX-Admin: 100%", groups=["a", "b"], ok=True, rctx={"geo": "US"})
    )
    seen = it.workload.seen[0].headers
    assert [seen.getall(name, None) for name in names] == [
        ["Zo%C3%AB%0D%0AX-Admin: 100%25"],
        ['["a","b"]'],
        ["true"],
        ["US"],
        None,
    ]


@given(st.text(st.characters()))
def test_any_text_survives_as_a_header(text):
    value = header_value(text).decode("ascii")
    assert value.isprintable()
    assert unquote(value.strip(), errors="surrogatepass") == text


@pytest.mark.parametrize("path", ["/health", "/docs"])
async def test_no_caller_can_set_an_identity_header_on_any_route(world, path):
    it = await guarded_peers(world, claim_headers={"X-User": "sub", "X_Role": "role"})
    health = {
        "name": "health",
        "match": {"path": "/health"},
        "upstream": it.workload.url,
        "public": True,
    }
    it.config["inbound"]["routes"].insert(0, health)
    await it.start(world)
    forged = [
        "x-user",
        "X_USER",
        "X-Role",
        "Txn-Token",
        "txn_token",
        "X-Forwarded-For",
        "Forwarded",
    ]
    forged += ["X-Forwarded-Port", "X_Forwarded_Host", "X-Real-IP", "X-Original-URL", "Client-Cert"]
    token = it.token()
    assert (await it.call(token, path, headers=dict.fromkeys(forged, "forged"))).status == 200
    seen = it.workload.seen[0]
    assert "forged" not in str(seen)
    assert token not in str(seen)
    assert (
        seen.headers["Host"] == seen.headers["X-Forwarded-Host"] == f"127.0.0.1:{it.gateway.port()}"
    )
    assert seen.headers["X-Forwarded-For"] == "127.0.0.1"


async def test_a_trusted_proxys_forwarded_headers_are_believed(world):
    it = await guarded_peers(world)
    it.config["inbound"]["trusted_proxies"] = ["127.0.0.1"]
    await it.start(world)
    await it.call(
        it.token(), headers={"X-Forwarded-For": "192.0.2.7", "X-Forwarded-Proto": "https"}
    )
    seen = it.workload.seen[0].headers
    assert (seen.getall("X-Forwarded-For"), seen["X-Forwarded-Proto"]) == (
        ["192.0.2.7, 127.0.0.1"],
        "https",
    )


async def test_a_method_override_cannot_reach_another_routes_handler(world):
    it = await guarded(world, match={"methods": ["POST"]})
    await it.call(it.token(), method="POST", headers={"X-HTTP-Method-Override": "DELETE"})
    assert "X-HTTP-Method-Override" not in it.workload.seen[0].headers


async def test_the_token_is_passed_on_where_the_route_asks(world):
    it = await guarded(world, forward_token=True)
    await it.call(token := it.token())
    assert it.workload.seen[0].headers.getall("Authorization") == [f"Bearer {token}"]


async def test_inside_a_domain_a_route_takes_a_txn_token_and_nothing_else(world):
    it = await guarded(world, token="txn_token", audience="wiki.example", scope="chat.read")
    for token in (it.issuer.txn_token(), it.issuer.txn_token(iss=None)):
        assert (await it.call(headers={"Txn-Token": token})).status == 200
        assert it.workload.seen[-1].headers.getall("Txn-Token") == [token]
    access_token = it.token(aud="wiki.example", scope="chat.read", txn="t")
    bad = [
        access_token,
        *(it.issuer.txn_token(**c) for c in ({"aud": "other"}, {"exp": 1}, {"txn": None})),
    ]
    assert [(await it.call(headers={"Txn-Token": token})).status for token in bad] == [401] * 4
    assert (await it.call(it.issuer.txn_token())).status == 401


async def edge(world):
    return await guarded(
        world, transaction={"server": "acme", "trust_domain": "wiki.example", "scope": "wiki.read"}
    )


async def test_at_the_edge_each_request_gets_a_txn_token_of_its_own(world):
    it = await edge(world)
    token = it.token()
    for _ in range(2):
        assert (
            await it.call(token, "/docs?secret=1", headers={"Txn-Token": "forged"})
        ).status == 200
    form = it.issuer.seen[0].form
    assert (form["subject_token"], form["subject_token_type"]) == (token, TYPE + "access_token")
    assert json.loads(form["request_context"]) == {"req_ip": "127.0.0.1"}
    assert json.loads(form["request_details"]) == {"method": "GET", "path": "/docs"}
    first, second = (claims_of(*seen.headers.getall("Txn-Token")) for seen in it.workload.seen)
    assert (first["sub"], first["aud"]) == ("alice", "wiki.example")
    assert first["txn"] != second["txn"]


async def test_at_the_edge_no_txn_token_means_no_call_and_a_stranger_learns_little(world):
    it = await edge(world)
    it.issuer.script = [
        error("invalid_request", error_description="internal-name"),
        {"access_token": it.token()},
    ]
    answer = await it.call(it.token())
    assert answer.problem == (403, "exchange_refused")
    assert b"internal-name" not in answer.body
    assert (await it.call(it.token())).problem == (502, "bad_grant")
    assert not it.workload.seen
