"""The admin listener, and who may see the status page."""

import sys

import aiohttp
import pytest

from tests.support.process import need


@pytest.fixture
async def gateway(world):
    route = {"name": "all", "upstream": (await world.api()).url, "public": True}
    return await world.gateway({"inbound": {"routes": [route]}, "admin": {}})


async def test_probes_and_metrics_answer_to_any_host(gateway):
    async def get(path, **more):
        return await gateway.call(path, role="admin", headers={"Host": "pod.example"}, **more)

    assert [(await get(path)).body for path in ("/livez", "/readyz?verbose")] == [b"ok\n"] * 2
    assert (await get("/readyz", method="HEAD")).status == 200
    metrics = await get("/metrics")
    assert metrics.headers["Content-Type"].startswith("text/plain; version=0.0.4")
    assert b"\nchaingate_config_last_reload_successful 1.0\n" in metrics.body
    assert (await get("/config")).problem == (404, "no_route")
    assert (await get("/readyz", method="POST")).problem == (404, "no_route")


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9000"}, 200),
        ({"Host": "LOCALHOST"}, 200),
        ({"Host": "127.0.0.1:9000"}, 200),
        ({"Host": "[::1]:9000"}, 200),
        ({"Host": "rebound.example:8695"}, 403),
        ({"Host": "localhost.rebound.example"}, 403),
        ({"Host": "127.0.0.1.rebound.example"}, 403),
        ({"X-Forwarded-For": "192.0.2.7"}, 403),
        ({"Forwarded": "for=192.0.2.7"}, 403),
        ({"Via": "1.1 edge"}, 403),
    ],
)
async def test_the_page_is_for_localhost_with_no_proxy_between(gateway, headers, status):
    answer = await gateway.call("/", role="admin", headers=headers)
    assert (answer.status, b"Routes" in answer.body) == (status, status == 200)


async def test_a_caller_from_another_address_gets_probes_and_no_page(gateway):
    need(sys.platform == "linux", "only Linux has all of 127/8 on loopback")
    connector = aiohttp.TCPConnector(local_addr=("127.0.0.6", 0))
    async with aiohttp.ClientSession(gateway.url("admin"), connector=connector) as session:
        statuses = [(await session.get(path)).status for path in ("/", "/readyz", "/metrics")]
    assert statuses == [403, 200, 200]


async def test_an_inbound_route_to_the_admin_listener_does_not_publish_the_page(gateway):
    gateway.config["inbound"]["routes"][0]["upstream"] = gateway.url("admin")
    await gateway.reload()
    assert (await gateway.call("/readyz")).body == b"ok\n"
    assert (await gateway.call("/", headers={"Host": "localhost"})).status == 403
