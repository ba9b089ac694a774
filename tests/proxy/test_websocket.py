import asyncio
import os
import socket

import aiohttp
import pytest
from aiohttp import web

from gateway.proxy.tunnel import End
from tests.support.clock import until
from tests.support.setups import chain_peers, guarded_peers
from tests.support.wire import answer, connect, get, through
from tests.support.world import client_tls, server_tls

UPGRADE = ["Connection: Upgrade", "Upgrade: websocket"]
SWITCHED = answer("101 Switching Protocols", *UPGRADE)


async def echo(request):
    socket = web.WebSocketResponse(max_msg_size=0, protocols=["chat"])
    await socket.prepare(request)
    await socket.send_json(dict(request.headers))
    async for message in socket:
        await socket.send_bytes(message.data)
    return socket


async def talk(world, url, token):
    """Gives the headers that the upstream saw."""
    options = {"ssl": client_tls(), "max_msg_size": 0, "protocols": ["chat"]}
    with pytest.raises(aiohttp.WSServerHandshakeError) as refused:
        await world.session.ws_connect(url, **options)
    assert refused.value.status == 401
    headers = {"Authorization": f"Bearer {token}"}
    async with world.session.ws_connect(url, headers=headers, **options) as socket:
        seen, message = await socket.receive_json(), os.urandom(5 * 2**20)
        await socket.send_bytes(message)
        assert await socket.receive_bytes() == message
    assert (socket.protocol, socket.close_code) == ("chat", 1000)
    return seen


@pytest.mark.parametrize("tls", [False, True])
async def test_inbound_it_is_tunnelled_once_authorized(world, tls):
    url, _ = await world.serve(echo, server_tls() if tls else None)
    api = await guarded_peers(world, upstream=url, tls={"ca": world.ca()} if tls else None)
    if tls:
        api.config["inbound"]["tls"] = world.certificate()
    await api.start(world)
    assert (await talk(world, api.gateway.url(), api.token()))["X-User"] == "alice"
    await until(lambda: not api.gateway.app.status()["listeners"][0]["connections"])


async def test_outbound_it_carries_the_partners_token(world):
    url, _ = await world.serve(echo)
    chain = await (await chain_peers(world, upstream=url, resource_metadata=False)).start(world)
    seen = await talk(world, chain.gateway.url(), chain.user)
    assert seen["Authorization"].startswith("Bearer ey")
    assert chain.user not in str(seen)


async def opened(world, from_caller=b"", from_upstream=b"", **route):
    async def switch(wire, _):
        await wire.send(SWITCHED + from_upstream)
        await asyncio.Event().wait()

    caller, upstream, gateway = await through(world, switch, **route)
    assert (await caller.ask(get("/", *UPGRADE) + from_caller)).status == 101
    return caller, upstream.wires[0], gateway


async def test_bytes_that_come_with_the_handshake_are_not_lost(world):
    caller, far, _ = await opened(world, b"early", b"hello")
    assert (await caller.read(5), await far.read(5)) == (b"hello", b"early")


async def test_one_direction_may_end_before_the_other(world):
    caller, far, _ = await opened(world)
    caller.writer.write_eof()
    assert await far.rest() == b""
    await far.send(b"last words")
    far.close()
    assert await caller.rest() == b"last words"


async def test_it_lasts_while_bytes_move_and_ends_when_idle(world):
    limits = {"keepalive_timeout": 0.5, "head_timeout": 0.5}
    caller, far, _ = await opened(world, idle_timeout=0.7, limits=limits)
    for _ in range(10):
        await caller.send(b"a")
        assert await far.read(1) == b"a"
        await asyncio.sleep(0.1)
    assert await caller.ended() == await far.ended() == b""


async def test_it_counts_as_a_connection_until_it_ends(world):
    caller, far, gateway = await opened(world, limits={"connections": 1})
    assert (await (await connect(world, gateway.port())).ask(get())).status == 503
    far.reset()
    await caller.ended()
    await until(lambda: not gateway.app.status()["listeners"][0]["connections"])
    assert (await gateway.call()).status == 200


async def test_it_ends_with_the_grace_period(world):
    caller, far, gateway = await opened(world)
    await next(iter(gateway.app.listeners.values())).drain(0)
    assert await caller.ended() == await far.ended() == b""


async def test_a_reset_is_passed_on_as_one(world):
    async def opened(wire, _):
        await wire.send(answer("101 Go", "Connection: Upgrade", "Upgrade: websocket"))
        await wire.reader.read(1)
        wire.reset()

    caller, _, _ = await through(world, opened)
    await caller.send(get("/", "Connection: Upgrade", "Upgrade: websocket"))
    await caller.head()
    await caller.send(b"x")
    with pytest.raises(ConnectionError):
        await caller.rest()


async def test_an_end_that_is_full_from_the_start_holds_the_other_back(world):
    loop, ends = asyncio.get_running_loop(), []
    for full in (True, False):
        ours, theirs = socket.socketpair()
        world.stack.callback(theirs.close)
        transport, _ = await loop.connect_accepted_socket(asyncio.Protocol, ours)
        ends.append(End.adopt(transport, b"", full))
    joined = asyncio.create_task(ends[0].join(ends[1], 5))
    await asyncio.sleep(0)
    assert [end.transport.is_reading() for end in ends] == [True, False]
    joined.cancel()
