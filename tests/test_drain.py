"""Readiness, and what follows SIGTERM."""

import asyncio
import signal

import pytest
from aiohttp import web

from tests.support.clock import until
from tests.support.operating import exit_code, spawn
from tests.support.process import listening
from tests.support.setups import chain_peers, guarded_peers
from tests.support.world import free_port

HALF = b"x" * 300_000


class Upload:
    """A request whose second half is sent when the test says so."""

    def __init__(self, world):
        self.world, self.begun, self.received = world, asyncio.Event(), None

    async def config(self, **shutdown):
        url, _ = await self.world.serve(self._receive)
        route = {"name": "all", "upstream": url, "public": True}
        return {"inbound": {"routes": [route]}, "admin": {}, "shutdown": shutdown}

    async def _receive(self, request):
        self.begun.set()
        try:
            self.received = await request.content.read()
        except ConnectionError:
            return web.Response(status=400)
        return web.Response(text="stored")

    async def begin(self, url):
        self.port = int(url.rpartition(":")[2])
        self._reader, self._writer = await asyncio.open_connection("127.0.0.1", self.port)
        self.world.stack.callback(self._writer.close)
        head = b"PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: %d\r\n\r\n" % (2 * len(HALF))
        self._writer.write(head + HALF)
        await self.begun.wait()

    async def finish(self):
        self._writer.write(HALF)
        answer = await self._reader.read()
        assert answer.startswith(b"HTTP/1.1 200 ")
        assert answer.endswith(b"Connection: close\r\n\r\nstored")
        assert self.received == HALF * 2


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_a_signal_turns_readiness_off_finishes_an_upload_and_exits_0(world, number):
    upload = Upload(world)
    process = await spawn(world, await upload.config(grace=100))
    admin = process.urls["admin"]
    assert (await world.call(f"{admin}/readyz")).status == 200
    await upload.begin(process.urls["inbound"])
    idle, writer = await asyncio.open_connection("127.0.0.1", upload.port)
    process.send_signal(number)
    assert await idle.read() == b""
    writer.close()
    assert not listening(upload.port)
    assert [(await world.call(admin + p)).status for p in ("/readyz", "/livez")] == [503, 200]
    process.send_signal(signal.SIGHUP)
    process.terminate()
    await upload.finish()
    assert await exit_code(process) == 0
    assert process.events("stopped")[0]["grace_used_up"] is False
    assert not process.events("reloaded") + process.events("internal_error")


async def test_what_outlasts_the_grace_period_is_cut_off(world):
    upload = Upload(world)
    process = await spawn(world, await upload.config(grace=0.2))
    await upload.begin(process.urls["inbound"])
    process.terminate()
    assert await exit_code(process) == 0
    assert process.events("stopped")[0]["grace_used_up"] is True
    assert upload.received is None
    assert not process.events("internal_error")


async def test_during_the_delay_new_callers_are_served_and_a_second_ctrl_c_ends_it(world):
    upload = Upload(world)
    process = await spawn(world, await upload.config(delay=100, grace=100))
    process.send_signal(signal.SIGINT)
    await until(lambda: process.events("stopping"), 30)
    assert (await world.call(f"{process.urls['admin']}/readyz")).status == 503
    assert (await world.call(process.urls["inbound"])).body == b"stored"
    process.send_signal(signal.SIGINT)
    assert await exit_code(process) == 1


async def test_an_upload_to_a_listener_that_has_moved_is_waited_for(world):
    upload = Upload(world)
    config = await upload.config(grace=100)
    process = await spawn(world, config)
    await upload.begin(process.urls["inbound"])
    new = free_port()
    process.path.write_text(process.path.read_text().replace(":0\n", f":{new}\n", 1))
    process.send_signal(signal.SIGHUP)
    await until(lambda: listening(new) and not listening(upload.port), 30)
    process.terminate()
    await until(lambda: not listening(new), 30)
    assert (await world.call(f"{process.urls['admin']}/readyz")).status == 503
    await upload.finish()
    assert await exit_code(process) == 0


async def test_the_workload_can_call_out_while_its_own_callers_drain(world):
    it, workload, release = await chain_peers(world), await world.api(), asyncio.Event()

    async def call_out(_):
        await release.wait()
        return (await it.call()).json

    workload.script.append(call_out)
    route = {"name": "all", "upstream": workload.url, "public": True}
    it.config |= {"inbound": {"routes": [route]}, "shutdown": {"grace": 100}}
    gateway = (await it.start(world)).gateway
    call = asyncio.create_task(gateway.call(role="inbound"))
    await until(lambda: workload.seen)
    stopping = asyncio.create_task(gateway.app.stop())
    await until(lambda: not listening(gateway.port("inbound")))
    release.set()
    assert (await call).json["sub"] == "alice"
    await stopping
    assert not listening(gateway.port("outbound"))


async def test_with_every_other_party_down_it_starts_ready_and_stays_so(world, clock):
    it, inbound = await chain_peers(world), await guarded_peers(world)
    it.config |= {"inbound": inbound.config["inbound"], "admin": {}}
    ports = {peer: peer.runner.addresses[0][1] for peer in (it.local, it.remote)}
    for peer in ports:
        await peer.runner.cleanup()
    gateway = (await it.start(world)).gateway
    token = it.local.token(aud=inbound.route["audience"], scope="wiki.read")
    assert (await it.call()).problem == (502, "unreachable")
    assert (await gateway.call("/", token, role="inbound")).problem == (503, "issuer_unavailable")
    assert (await gateway.call("/readyz", role="admin")).status == 200
    for peer, port in ports.items():
        await world.start(peer, port=port)
    clock.advance(5)
    await until(lambda: gateway.events("fetch_recovered"))  # With no request to prompt it.
    assert (await gateway.call("/", token, role="inbound")).status == 200
    assert (await it.call()).status == 200
