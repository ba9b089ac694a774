"""A config, its secrets and its certificates change under a running gateway."""

import asyncio
import base64
import copy
import json
import signal
import socket
import ssl
from pathlib import Path

import pytest
import yaml

from gateway import app
from tests.support.clock import until
from tests.support.jose import Key, verified
from tests.support.operating import scrape, spawn
from tests.support.process import chaingate, listening
from tests.support.setups import chain, chain_peers, guarded, guarded_peers, plain
from tests.support.world import Gateway, authority, client_tls, free_port


@pytest.fixture
def watching(monkeypatch):
    monkeypatch.setattr(app, "_TICK", 0.01)


def replace(reference, text):
    """As a secret manager does it: the file is whole at every moment."""
    path = Path(reference["file"] if isinstance(reference, dict) else reference)
    path.with_suffix(".new").write_text(text)
    path.with_suffix(".new").replace(path)


def secret_sent(server):
    return base64.b64decode(server.seen[-1].token).decode().partition(":")[2]


async def new_exchange(it):
    assert (await it.call(token=it.local.id_token())).status == 200


async def test_under_load_no_request_is_dropped_and_none_meets_half_a_config(world):
    it = await guarded_peers(world, claim_headers={"X-0": "sub"})
    workloads = [it.workload, await world.api()]
    process = await spawn(world, it.config | {"admin": {}})
    token, statuses, stop = it.token(), [], asyncio.Event()

    async def caller(headers):
        # A POST, since the client would quietly send a dropped GET again.
        while not stop.is_set():
            url = process.urls["inbound"]
            answer = await world.call(url, token, method="POST", data=b"x" * 999, headers=headers)
            statuses.append(answer.status)

    async with asyncio.TaskGroup() as callers:
        for headers in [{}] * 6 + [{"Connection": "close"}] * 2:
            callers.create_task(caller(headers))
        for turn in range(1, 9):
            now = workloads[turn % 2]
            it.route.update(upstream=now.url, claim_headers={f"X-{turn % 2}": "sub"})
            replace(process.path, yaml.safe_dump(it.config | {"admin": {"listen": "127.0.0.1:0"}}))
            if turn > 1:  # The first change is left for the gateway to notice.
                process.send_signal(signal.SIGHUP)
            wanted = len(now.seen) + 30
            await until(lambda: len(now.seen) >= wanted, 30)  # noqa: B023
        stop.set()
    assert set(statuses) == {200}
    assert len(statuses) == sum(len(workload.seen) for workload in workloads)
    for n, workload in enumerate(workloads):
        assert all(f"X-{n}" in s.headers and f"X-{1 - n}" not in s.headers for s in workload.seen)
    assert len(it.issuer.fetches) == 2
    assert (await scrape(world, process.urls["admin"]))("config_reloads_total", outcome="ok") >= 8


async def test_sighup_reloads_though_nothing_changed_and_only_the_roles_in_use_are_imported(world):
    it = await guarded_peers(world)
    process = await spawn(world, it.config, PYTHONPROFILEIMPORTTIME="1")
    process.send_signal(signal.SIGHUP)
    await until(lambda: process.events("reloaded"), 30)
    assert (await world.call(process.urls["inbound"], it.token())).status == 200
    imported = [line.split("|")[-1].strip() for line in process.log.read_text().splitlines()]
    unused = ("gateway.outbound", "gateway.token_service", "gateway.admin.page", "gateway.diagnose")
    unused += ("gateway.demo", "gateway.proxy.authority", "rich", "redis", "opentelemetry")
    assert "gateway.inbound.gate" in imported
    assert not [name for name in imported if name.startswith(unused)]


async def test_a_request_under_way_finishes_though_its_route_is_gone(world):
    it, release = await chain(world), asyncio.Event()

    async def slowly(seen):
        await release.wait()
        return it.local.answer(seen)

    it.local.script.append(slowly)
    call = asyncio.create_task(it.call())
    await until(lambda: it.local.seen)
    it.route.update(name="other", match={"path": "/other"})
    await it.gateway.reload()
    release.set()
    assert (await call).status == 200
    assert (await it.call()).problem == (404, "no_route")


async def test_kubernetes_swaps_the_data_symlink(world, watching):
    it, volume = await chain_peers(world), world.folder / "volume"
    it.config["servers"]["acme"]["client_secret"] = {"file": "secret"}
    it.config["outbound"]["listen"] = "127.0.0.1:0"

    def publish(version, scope):
        (folder := volume / f"..{version}").mkdir(parents=True)
        it.route["scope"] = scope
        (folder / "config.yaml").write_text(yaml.safe_dump(it.config))
        (folder / "secret").write_text(f"secret-{version}\n")
        (volume / "..data_tmp").symlink_to(folder.name)
        (volume / "..data_tmp").replace(volume / "..data")

    publish(1, "chat.read")
    for name in ("config.yaml", "secret"):
        (volume / name).symlink_to(f"..data/{name}")
    it.gateway = gateway = Gateway(world, volume / "config.yaml")
    gateway.config = it.config
    await gateway.app.start()
    world.stack.push_async_callback(gateway.app.stop)
    publish(2, "chat.write")
    await until(lambda: gateway.events("reloaded"))
    await new_exchange(it)
    assert (it.local.seen[-1].form["scope"], secret_sent(it.local)) == ("chat.write", "secret-2")
    publish(3, {"not": "a scope"})
    await until(lambda: gateway.events("reload_failed"))
    await new_exchange(it)
    assert (it.local.seen[-1].form["scope"], secret_sent(it.local)) == ("chat.write", "secret-3")


async def test_a_secret_and_a_key_are_renewed_and_cached_tokens_stay(world, watching):
    it, key = await chain_peers(world), Key()
    acme, chat = it.config["servers"].values()
    del chat["client_secret"]
    chat["private_key"] = world.secret(Key().pem())
    await it.start(world)
    await it.call()
    for count, change in enumerate(
        [(acme["client_secret"], "new"), (chat["private_key"], key.pem())]
    ):
        replace(*change)
        await until(lambda: len(it.gateway.events("reloaded")) > count)  # noqa: B023
    assert ((await it.call()).status, len(it.local.seen)) == (200, 1)
    await new_exchange(it)
    assert secret_sent(it.local) == "new"
    assert verified(it.remote.seen[-1].form["client_assertion"], key.jwk)["sub"] == "wiki-at-chat"


async def test_a_replaced_key_set_takes_its_tokens_with_it(world, watching):
    it, new = await guarded_peers(world), Key()
    jwks = it.config["servers"]["acme"]["jwks"] = world.secret(
        json.dumps(it.issuer.keys[0].published)
    )
    await it.start(world)
    token = it.token()
    assert (await it.call(token)).status == 200
    replace(jwks, json.dumps(new.published))
    await until(lambda: it.gateway.events("reloaded"))
    assert [(await it.call(each)).status for each in (token, it.token(key=new))] == [401, 200]


async def test_a_listeners_certificate_is_renewed_and_half_a_pair_is_not_taken(world, watching):
    old, new = (authority().issue_cert("127.0.0.1") for _ in range(2))
    files = world.certificate(old)
    route = {"name": "all", "upstream": (await world.api()).url, "public": True}
    gateway = await world.gateway({"inbound": {"tls": files, "routes": [route]}})

    async def connect(expected):
        reader, writer = await asyncio.open_connection(
            "127.0.0.1", gateway.port(), ssl=client_tls()
        )
        world.stack.callback(writer.close)
        pem = expected.cert_chain_pems[0].bytes().decode()
        served = writer.get_extra_info("ssl_object").getpeercert(True)
        assert served == ssl.PEM_cert_to_DER_cert(pem)
        return reader, writer

    replace(files["certificate"], new.cert_chain_pems[0].bytes().decode())
    await until(lambda: gateway.events("reload_failed"))
    reader, writer = await connect(old)
    replace(files["key"], new.private_key_pem.bytes().decode())
    await until(lambda: gateway.events("reloaded"))
    await connect(new)
    writer.write(b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
    assert await reader.readline() == b"HTTP/1.1 200 OK\r\n"


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (lambda path: replace(path, "outbound: [unclosed"), "yaml:1: "),
        (lambda path: replace(path, path.read_text().replace("scope", "scop")), "mean `scope`"),
        (lambda path: replace(path, ""), "yaml:1: "),
        (lambda path: path.unlink(), "cannot be read"),
    ],
    ids=["not YAML", "misspelt", "empty", "gone"],
)
async def test_a_bad_config_leaves_the_last_good_one_whose_secrets_still_renew(
    world, watching, spoil, said
):
    it = await chain_peers(world)
    it.config["admin"] = {}
    gateway = (await it.start(world)).gateway
    good = gateway.path.read_text()
    await it.call()
    spoil(gateway.path)
    (line,) = await until(lambda: gateway.events("reload_failed"))
    assert (line["level"], line["secrets_read"]) == ("error", True)
    assert said in " ".join(line["mistakes"])
    assert gateway.metric("config_last_reload_successful") == 0
    assert (await gateway.call("/readyz", role="admin")).status == 200
    assert ((await it.call()).status, len(it.local.seen)) == (200, 1)

    replace(it.config["servers"]["acme"]["client_secret"], "renewed")
    await until(lambda: len(gateway.events("reload_failed")) == 2)
    await new_exchange(it)
    assert secret_sent(it.local) == "renewed"

    replace(gateway.path, good)
    await until(lambda: gateway.events("reloaded"))
    assert gateway.metric("config_last_reload_successful") == 1
    assert [gateway.metric("config_reloads_total", outcome=o) for o in ("failed", "ok")] == [2, 1]


async def test_a_secret_that_vanishes_serves_on_until_it_is_back(world, watching):
    it = await chain(world)
    secret = it.config["servers"]["acme"]["client_secret"]
    Path(secret["file"]).unlink()
    (line,) = await until(lambda: it.gateway.events("reload_failed"))
    assert line["secrets_read"] is False
    await new_exchange(it)
    assert secret_sent(it.local) == "the-secret-at-acme"
    replace(secret, "back")
    await until(lambda: it.gateway.events("reloaded"))
    await new_exchange(it)
    assert secret_sent(it.local) == "back"


async def test_a_crash_in_loading_counts_as_a_bad_config(world, monkeypatch):
    gateway = await plain(world, (await world.api()).url)
    monkeypatch.setattr(app, "load", lambda *_: 1 / 0)
    await gateway.reload()
    assert gateway.metric("config_last_reload_successful") == 0
    assert gateway.events("internal_error")[0]["type"] == "ZeroDivisionError"
    assert (await gateway.call()).status == 200
    gateway.log.clear()


@pytest.mark.parametrize(
    ("change", "survives"),
    [
        (lambda it: None, True),
        (lambda it: it.config.update(log={"access": True}, admin={}), True),
        (lambda it: it.config["limits"].update(token_timeout=20), True),
        (lambda it: it.config["outbound"]["routes"][1].update(scope="chat.write"), True),
        (lambda it: it.config["outbound"]["routes"].reverse(), True),
        (lambda it: it.route.update(scope="chat.write"), False),
        (lambda it: it.route.update(resource="https://other.example/"), False),
        (lambda it: it.route.update(upstream=f"{it.api.url}/v2"), False),
        (lambda it: it.route.update(requested_claims=["email"]), False),
        (lambda it: it.config["servers"]["acme"].update(client_id="another"), False),
    ],
)
async def test_cached_tokens_survive_only_where_the_route_is_unchanged(world, change, survives):
    it = await chain_peers(world, match={"path": "/a"})
    it.config["outbound"]["routes"].append(it.route | {"name": "b", "match": {"path": "/b"}})
    await it.start(world)
    before = (await it.call("/a")).json["jti"]
    change(it)
    await it.gateway.reload()
    assert it.gateway.events("reloaded")
    assert ((await it.call("/a")).json["jti"] == before) is survives


async def test_bound_tokens_survive_with_their_key_and_go_with_it(world):
    it = await chain(world, servers_dpop=True, dpop="always")
    before = (await it.call()).json["jti"]
    await it.gateway.reload()
    assert (await it.call()).json["jti"] == before
    it.config["outbound"]["dpop_key"] = world.secret(Key().pem())
    await it.gateway.reload()
    assert (await it.call()).json["jti"] != before


async def test_a_verified_token_is_judged_by_the_new_rules(world):
    it = await guarded(world)
    token, original = it.token(), copy.deepcopy(it.config)
    assert (await it.call(token)).status == 200
    it.route["scope"] = "wiki.write"
    await it.gateway.reload()
    assert (await it.call(token)).status == 403
    original["servers"]["acme"]["issuer"] = (await world.server()).url
    it.gateway.config = original
    await it.gateway.reload()
    assert (await it.call(token)).status == 401


async def test_the_keys_of_an_issuer_that_is_down_outlive_a_reload(world):
    it = await guarded(world)
    assert (await it.call(it.token())).status == 200
    await it.issuer.runner.cleanup()
    it.config["limits"]["connections"] = 100
    await it.gateway.reload()
    assert (await it.call(it.token())).status == 200


async def test_a_listener_moves_and_roles_come_and_go(world):
    gateway = await plain(world, (await world.api()).url)
    old, new = gateway.port(), free_port()
    gateway.config["inbound"]["listen"] = f"127.0.0.1:{new}"
    gateway.config["admin"] = {}
    await gateway.reload()
    assert (await world.call(f"http://127.0.0.1:{new}")).status == 200
    admin = gateway.port("admin")
    assert (await gateway.call("/readyz", role="admin")).status == 200
    del gateway.config["admin"]
    await gateway.reload()
    await until(lambda: not listening(old) and not listening(admin))


async def test_a_port_that_is_taken_fails_the_whole_reload(world):
    it = await guarded(world)
    url, free = it.gateway.url(), free_port()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        it.route["scope"] = "wiki.write"
        it.config["inbound"]["listen"] = f"127.0.0.1:{free}"
        it.config["admin"] = {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}
        await it.gateway.reload()
        (mistake,) = it.gateway.events("reload_failed")[0]["mistakes"]
        assert mistake.endswith(f"{it.config['admin']['listen']}: Address already in use")
        assert (await world.call(url, it.token())).status == 200
        assert not listening(free)
        start = await asyncio.to_thread(chaingate, "run", "--config", it.gateway.path)
    assert (start.returncode, start.stderr) == (1, mistake + "\n")


async def test_a_port_that_the_gateway_holds_itself_asks_for_a_restart(world):
    gateway = await plain(world, (await world.api()).url)
    gateway.config["admin"] = {"listen": f"127.0.0.1:{gateway.port()}"}
    await gateway.reload()
    assert gateway.events("reload_failed")[0]["mistakes"][0].endswith("so restart it")
