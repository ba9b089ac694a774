"""The parties of the docs' examples under their own names, on ports 80 and 443 of a test's host."""

import asyncio
import socket
import ssl
import threading
import time
from contextlib import contextmanager

from aiohttp import web

from tests.support.peers import Api, Server
from tests.support.world import authority

NAMES = (
    "idp.acme.example",
    "auth.chat.example",
    "api.chat.example",
    "listed.example",
    "other.example",
)


@contextmanager
def serving(host, handler, port, tls=None):
    """An aiohttp handler on all of a namespace's addresses, in a thread of its own."""
    with host.entered():
        sock = socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
    loop = asyncio.new_event_loop()

    async def start():
        server = web.Server(handler, max_field_size=65536, access_log=None)
        runner = web.ServerRunner(server, shutdown_timeout=0.01)
        await runner.setup()
        await web.SockSite(runner, sock, ssl_context=tls).start()
        return runner

    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    runner = asyncio.run_coroutine_threadsafe(start(), loop).result(30)
    try:
        yield
    finally:
        asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result(30)
        loop.call_soon_threadsafe(loop.stop)
        thread.join(30)
        loop.close()


class Internet:
    """The gateway is a process here, so the parties keep real time."""

    def __init__(self, folder, dpop):
        self.local, self.remote = Server(time.time, dpop=dpop), Server(time.time, dpop=dpop)
        self.remote.trusted = self.local
        self.api = Api(time.time, self.remote)
        self.listed, self.other = Api(time.time), Api(time.time)
        parties = (self.local, self.remote, self.api, self.listed, self.other)
        self.parties = dict(zip(NAMES, parties, strict=True))
        for name, party in self.parties.items():
            party.url = f"https://{name}"
        self.ca = folder / "internet-ca.pem"
        authority().cert_pem.write_to_path(self.ca)

    async def handle(self, request):
        return await self.parties.get(request.url.host, self.other).handle(request)


@contextmanager
def internet(host, folder, *, dpop=False):
    made, tls = Internet(folder, dpop), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority().issue_cert(*NAMES).configure_cert(tls)
    with serving(host, made.handle, 443, tls), serving(host, made.handle, 80):
        yield made
    assert not [failure for party in made.parties.values() for failure in party.broken]
