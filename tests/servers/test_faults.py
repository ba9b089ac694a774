"""Each server that the gateway depends on, failing in each way."""

import asyncio
import socket
import ssl
import struct
from contextlib import suppress
from email.utils import formatdate

import pytest
import trustme
from aiohttp import web

from tests.support.peers import error
from tests.support.setups import AUDIENCE, chain, chain_peers, guarded_peers
from tests.support.world import server_tls

HEAD = b"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n"


async def hang(writer):
    await asyncio.Event().wait()


async def drip(writer):
    writer.write(HEAD + b"Content-Length: 100000\r\n\r\n")
    while not writer.is_closing():
        writer.write(b" ")
        await asyncio.sleep(0.02)


async def reset(writer):
    writer.get_extra_info("socket").setsockopt(
        socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0)
    )


async def garbage(writer):
    writer.write(b"\x00\xffSSH-2.0\r\n\r\n")
    await hang(writer)


async def endless(writer):
    writer.write(HEAD + b"\r\n")
    while not writer.is_closing():
        writer.write(b"[" * 65536)
        await writer.drain()
        await asyncio.sleep(0)


FAULTS = {
    "down": (502, "unreachable"),
    "bad certificate": (502, "tls_failed"),
    hang: (504, "timeout"),
    drip: (504, "timeout"),
    reset: (502, "connection_lost"),
    garbage: (502, "bad_response"),
    endless: (502, "bad_response"),
}
each_fault = pytest.mark.parametrize("fault", FAULTS, ids=lambda f: getattr(f, "__name__", f))


def limits(fault):
    return {"token_timeout": 1} if fault in (hang, drip) else {}


class Outage:
    """Takes a peer's port and misbehaves on it, until `end` puts the peer back."""

    def __init__(self, world, peer, fault):
        self.world, self.peer, self.fault = world, peer, fault
        self.port, self.tasks, self.server = int(peer.url.rpartition(":")[2]), [], None

    async def begin(self):
        await self.peer.runner.cleanup()
        tls = server_tls()
        if self.fault == "bad certificate":
            tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
            trustme.CA().issue_cert("127.0.0.1").configure_cert(tls)
        if self.fault != "down":
            self.server = await asyncio.start_server(self.serve, "127.0.0.1", self.port, ssl=tls)
        return self

    async def serve(self, reader, writer):
        self.tasks.append(asyncio.current_task())
        with suppress(OSError, EOFError, asyncio.CancelledError):
            await reader.readuntil(b"\r\n\r\n")
            await self.fault(writer)
        writer.transport.abort()

    async def end(self):
        if self.server:
            self.server.close()
        for task in self.tasks:
            task.cancel()
        await self.world.start(self.peer, server_tls(), self.port)
        self.world.clock.advance(10)


async def over_tls(world, peer, settings):
    await peer.runner.cleanup()
    await world.start(peer, server_tls())
    settings |= {"issuer": peer.url, "tls": {"ca": world.ca()}}


@each_fault
@pytest.mark.parametrize("known", [True, False], ids=["token endpoint", "metadata"])
@pytest.mark.parametrize(("party", "name"), [("local", "acme"), ("remote", "chat")])
async def test_a_failing_server_is_named_and_recovers_without_a_restart(
    world, fault, party, name, known
):
    it = await chain_peers(world, limits=limits(fault))
    await over_tls(world, getattr(it, party), it.config["servers"][name])
    await it.start(world)
    if known:
        await it.call()
    outage = await Outage(world, getattr(it, party), fault).begin()
    answer = await it.call(token="bob")
    assert (answer.problem, answer.json["server"]) == (FAULTS[fault], name)
    if known:
        assert (await it.call()).status == 200
    await outage.end()
    assert (await it.call(token="bob")).status == 200


@each_fault
@pytest.mark.parametrize("step", ["keys", "introspection"])
async def test_inbound_a_failing_issuer_gives_503_and_never_blames_the_caller(world, fault, step):
    it = await guarded_peers(world, limits=limits(fault), introspect="acme")
    await over_tls(world, it.issuer, it.config["servers"]["acme"])
    it.config["servers"]["acme"] |= {
        "jwks_uri": f"{it.issuer.url}/jwks",
        "introspection_endpoint": f"{it.issuer.url}/ask",
    }
    it.issuer.opaque["opaque"] = {"active": True, "aud": AUDIENCE, "scope": "wiki.read"}
    token = it.token() if step == "keys" else "opaque"
    outage = await Outage(world, it.issuer, fault).begin()
    await it.start(world)
    answer = await it.call(token)
    assert (answer.problem, answer.json["step"]) == ((503, "issuer_unavailable"), step)
    assert "Retry-After" in answer.headers
    assert "127.0.0.1" not in answer.body.decode()
    assert it.gateway.events("fault")[0]["server"] == "acme"
    await outage.end()
    assert (await it.call(token)).status == 200


async def test_a_hanging_server_does_not_hold_up_routes_that_do_not_need_it(world):
    it, stuck, release = await chain_peers(world), await world.server(), asyncio.Event()

    async def never(_):
        await release.wait()
        return error("access_denied")

    stuck.answer = never
    it.config["servers"]["stuck"] = {"issuer": stuck.url, "client_id": "wiki"}
    other = {**it.route, "name": "stuck", "local": "stuck", "match": {"path": "/stuck"}}
    it.config["outbound"]["routes"].insert(0, other)
    await it.start(world)
    waiting = [asyncio.create_task(it.call("/stuck", f"user-{n}")) for n in range(80)]
    assert (await it.call()).status == 200
    assert not any(task.done() for task in waiting)
    release.set()
    await asyncio.gather(*waiting)


@pytest.mark.parametrize(
    ("status", "body"),
    [
        (502, "<html>Bad Gateway</html>"),
        (200, "<html>Sign in</html>"),
        (200, ""),
        (400, ""),
        (400, '{"code": 7, "message": "no"}'),
        (400, '{"error": {"code": 7}}'),
        (200, "[]"),
        (200, '{"access_token": 7}'),
        (200, '{"access_token": "a\\r\\nX-Injected: 1"}'),
        (200, '{"access_token": "%s"}' % ("a" * 33000)),
        (200, '{"access_token": "a", "token_type": "mac"}'),
        (200, '{"access_token": "a", "x": %s}' % ("[" * 33 + "]" * 33)),
        (200, '{"access_token": "a", "x": "%s"}' % ("a" * 2**20)),
    ],
    ids=lambda value: str(value)[:30],
)
async def test_an_answer_that_is_not_oauth_is_a_502_that_is_not_cached(world, status, body):
    it = await chain(world)
    it.remote.script = [web.Response(status=status, text=body)]
    answer = await it.call()
    assert (answer.problem, answer.json["server"]) == ((502, "bad_response"), "chat")
    assert (await it.call()).status == 200


@pytest.mark.parametrize("form", ["seconds", "date", "reset"])
async def test_a_rate_limiting_server_is_left_alone_and_cached_tokens_keep_working(
    world, clock, form
):
    it = await chain(world)
    await it.call()
    headers = {
        "seconds": {"Retry-After": "20"},
        "date": {"Retry-After": formatdate(clock() + 20, usegmt=True)},
        "reset": {"X-Rate-Limit-Reset": str(int(clock()) + 20)},
    }
    it.local.script = [web.Response(status=429, headers=headers[form])]
    for subject, left in (("bob", "20"), ("carol", "1")):
        answer = await it.call(token=subject)
        assert (answer.problem, answer.headers["Retry-After"]) == ((503, "backing_off"), left)
        assert (await it.call()).status == 200
        assert len(it.local.seen) == 2
        clock.advance(19)
    assert (await it.call(token="bob")).status == 200


async def test_a_failing_server_is_backed_off_from(world, clock):
    it = await chain(world)
    it.local.script = [web.Response(status=500) for _ in range(3)]
    statuses = [(await it.call(token=f"user-{n}")).status for n in range(10)]
    assert (statuses, len(it.local.seen)) == ([502] * 3 + [503] * 7, 3)
    clock.advance(0.5)
    assert (await it.call()).status == 200


async def test_one_subject_that_breaks_a_server_does_not_shut_it_off_for_others(world, clock):
    it = await chain(world)
    it.local.script = [web.Response(status=500) for _ in range(10)]
    for _ in range(10):
        clock.advance(5)
        assert (await it.call(token="poison")).status == 502
    assert (await it.call(token="poison")).problem == (503, "backing_off")
    assert (await it.call()).status == 200
