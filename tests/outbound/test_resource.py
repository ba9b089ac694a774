"""Finding the remote server from the upstream's metadata."""

import pytest

from tests.support.clock import until
from tests.support.peers import challenge
from tests.support.setups import RESOURCE, chain

METADATA = "/.well-known/oauth-protected-resource"


@pytest.mark.parametrize("suffix", ["/v1", ""])
async def test_with_no_remote_the_metadata_gives_the_server_and_the_resource(world, suffix):
    it = await chain(world, remote=None, resource=None, match={"path": "/v1"})
    servers = ["https://unknown.example", it.remote.issuer]
    it.api.documents[METADATA + suffix] = {
        "resource": it.api.url + suffix,
        "authorization_servers": servers,
    }
    assert (await it.call("/v1/x")).status == 200
    form = it.local.seen[0].form
    assert (form["audience"], form["resource"]) == (it.remote.issuer, it.api.url + suffix)
    assert all("Authorization" not in seen.headers for seen in it.api.fetches)


async def test_a_server_that_is_not_declared_is_never_contacted(world):
    it, stranger = await chain(world, remote=None), await world.server()
    it.api.documents[METADATA] = {"resource": RESOURCE, "authorization_servers": [stranger.url]}
    answer = await it.call()
    assert answer.problem == (502, "discovery_failed")
    assert stranger.url in answer.json["detail"]
    assert not stranger.fetches + stranger.seen + it.local.seen


async def test_metadata_of_another_resource_is_refused_and_both_are_shown(world):
    it = await chain(world, remote=None)
    it.api.documents[METADATA] = {
        "resource": RESOURCE[:-1],
        "authorization_servers": [it.remote.url],
    }
    answer = await it.call()
    assert answer.problem == (502, "discovery_failed")
    assert "trailing slash" in answer.json["detail"]


async def test_the_metadata_is_read_again_when_the_api_refuses_a_token(world):
    it = await chain(world)
    await it.call()
    before = len(it.api.fetches)
    it.api.script = [challenge(401, 'Bearer error="invalid_token"')]
    assert (await it.call()).status == 200
    await until(lambda: len(it.api.fetches) > before)


async def test_the_metadata_can_be_left_unread(world):
    it = await chain(world, resource_metadata=False)
    assert (await it.call()).status == 200
    assert not it.api.fetches


async def test_an_upstream_that_names_another_apis_server_does_not_get_that_apis_token(world):
    it = await chain(world, profile="chaining", remote=None, resource=None)
    it.api.documents[METADATA] = {"resource": it.api.url, "authorization_servers": [it.remote.url]}
    it.remote.script.append({"access_token": it.remote.token(aud=RESOURCE)})
    answer = await it.call(token=it.local.token(aud="wiki"))
    assert answer.problem == (502, "discovery_failed")
    assert RESOURCE in answer.json["detail"]
    assert not it.api.seen
