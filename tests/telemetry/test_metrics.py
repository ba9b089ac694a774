"""Metrics as Prometheus scrapes them."""

import re

from aiohttp import web

from gateway.telemetry.metrics import Metrics
from tests.support.clock import until
from tests.support.operating import declared, scrape, table
from tests.support.peers import challenge, error
from tests.support.setups import chain_peers, guarded_peers


async def watched(world, peers):
    peers.config["admin"] = {}
    await peers.start(world)
    return peers, lambda: scrape(world, peers.gateway.url("admin"))


def test_the_docs_list_every_metric_with_its_type_and_labels():
    listed = {
        name.strip("`"): (kind, set(re.findall(r"`(\w+)`", labels)))
        for name, kind, labels, _ in table("observability.md", "Metrics")
    }
    assert listed == declared()


def test_latency_falls_into_cumulative_buckets_whatever_the_status():
    metrics = Metrics()
    for status, seconds in [(200, 0.001), (200, 0.002), (404, 1), (999, 31), (777, 31)]:
        metrics.request("inbound", "api", status, seconds)

    def value(name, **more):
        labels = {"role": "inbound", "route": "api", **more}
        return metrics.registry.get_sample_value(f"chaingate_{name}", labels)

    bounds = ("0.001", "0.005", "0.5", "1.0", "30.0", "+Inf")
    assert [value("request_duration_seconds_bucket", le=le) for le in bounds] == [1, 2, 2, 3, 3, 5]
    assert value("request_duration_seconds_count") == 5
    assert value("request_duration_seconds_sum") == 63.003
    assert [value("requests_total", code=code) for code in ("200", "404", "other")] == [2, 1, 2]


async def test_outbound_counts_requests_exchanges_the_cache_and_remedies(world):
    it, read = await watched(world, await chain_peers(world))
    it.local.released, it.api.required_claims = {"email": "a@wiki.example"}, ["email"]
    assert [(await it.call()).status for _ in range(3)] == [200] * 3
    it.remote.script.append(error("invalid_grant"))
    assert (await it.call(token=it.local.id_token(sub="bob"))).status == 403
    found = await read()
    assert found("requests_total", role="outbound", route="chat", code="200") == 3
    assert found("request_duration_seconds_count", route="chat") == 4
    assert found("errors_total", route="chat", error="grant_refused") == 1
    assert found("exchanges_total", step="exchange", server="acme", outcome="ok") == 3
    assert found("exchanges_total", step="redemption", server="chat", outcome="ok") == 2
    assert found("exchanges_total", step="redemption", outcome="grant_refused") == 1
    assert found("exchange_duration_seconds_count", step="redemption") == 3
    assert found("challenges_total", error="insufficient_claims", remedy="retried") == 1
    assert found("cache_lookups_total", cache="access_tokens", result="hit") == 2
    assert found("cache_lookups_total", cache="access_tokens", result="miss") == 3
    assert found("cache_entries", cache="access_tokens") == 1
    assert found("connections", role="outbound") == 1
    assert found("server_up", server="chat") == 1


async def test_the_key_set_ages_while_its_issuer_is_down(world, clock):
    it, read = await watched(world, await guarded_peers(world))
    assert (await it.call(it.token())).status == 200
    it.issuer.documents["/jwks"] = lambda _: web.Response(status=500)
    clock.advance(400)
    await until(lambda: it.gateway.events("fetch_failed"))
    found = await read()
    assert found("key_set_age_seconds", server="acme") == 400
    assert found("server_up", server="acme") == 0

    it.config["servers"] = {"renamed": it.config["servers"]["acme"]}
    it.route["issuers"] = ["renamed"]
    await it.gateway.reload()
    found = await read()
    assert found("key_set_age_seconds", server="acme") is found("server_up", server="acme") is None


async def test_no_label_comes_from_a_caller_or_a_server(world):
    it, inbound = await chain_peers(world, match={"path": "/v1"}), await guarded_peers(world)
    it.config["servers"]["idp"] = inbound.config["servers"]["acme"]
    it.config["inbound"], inbound.route["issuers"] = inbound.config["inbound"], ["idp"]
    it.config["token_service"] = {
        "issuer": "https://sts.wiki.example",
        "signing_keys": [world.secret(it.local.keys[0].pem())],
        "clients": {"wiki": {"secret": world.secret("the-client-secret")}},
        "transactions": {"trust_domain": "wiki.example", "clients": ["wiki"]},
    }
    it.config["token_service"]["transactions"]["subjects_from"] = ["idp"]
    it, read = await watched(world, it)

    async def series_after(word):
        token = inbound.token(sub=word, iss=f"https://{word}.example", scope=word)
        headers = {"Host": f"{word}.example", "traceparent": word, "User-Agent": word}
        for role in ("outbound", "inbound", "token_service", "admin"):
            await it.gateway.call(f"/{word}?{word}", token, role=role, headers=headers)
        it.local.script.append(error(word, error_description=word))
        it.api.script.append(challenge(401, f'Bearer error="{word}"'))
        for subject in ("refused", "challenged"):
            await it.call(f"/v1/{word}", it.local.id_token(sub=word + subject))
        for client in ("wiki", word):
            form = {"client_id": client, "client_secret": "the-client-secret", "grant_type": word}
            await it.gateway.call("/token", role="token_service", method="POST", data=form)
        await read()
        found = await read()
        assert word not in found.text
        return {(s.name, *s.labels.items()) for s in found.samples}

    await until(lambda: it.gateway.app.runtime.servers["idp"].health()["state"] == "ok")
    assert await series_after("zebra") == await series_after("yak")
    errors = {s.labels["error"] for s in (await read()).samples if "errors" in s.name}
    assert errors == {
        "no_route",
        "invalid_token",
        "request_rejected",
        "unsupported_grant_type",
        "invalid_client",
    }
