"""The usual arrangements of a gateway and its peers, with room for a test's own settings."""

from dataclasses import dataclass

from tests.support.jose import present
from tests.support.peers import Api, Server
from tests.support.world import Gateway

RESOURCE = "https://api.chat.example/"
AUDIENCE = "https://api.wiki.example"


@dataclass
class Chain:
    local: Server
    remote: Server
    api: Api
    config: dict
    gateway: Gateway = None

    @property
    def route(self):
        return self.config["outbound"]["routes"][0]

    async def start(self, world):
        self.gateway = await world.gateway(self.config)
        self.user = self.local.id_token()
        return self

    async def call(self, path="/", token=None, **more):
        return await self.gateway.call(path, token or self.user, **more)


async def chain_peers(world, *, dpop=None, servers_dpop=False, limits=None, **route):
    """An outbound route's three peers and its config, not yet started."""
    local, remote = await world.server(dpop=servers_dpop), await world.server(dpop=servers_dpop)
    remote.trusted = local
    api = await world.api(remote)
    usual = {"name": "chat", "upstream": api.url, "profile": "id-jag", "local": "acme"}
    usual |= {"remote": "chat", "resource": RESOURCE, "scope": "chat.read", "dpop": dpop}
    servers = {
        "acme": {"issuer": local.url, "client_id": "wiki"},
        "chat": {"issuer": remote.url, "client_id": "wiki-at-chat"},
    }
    for name, server in servers.items():
        server["client_secret"] = world.secret(f"the-secret-at-{name}")
    outbound = {"routes": [present(usual | route)]}
    return Chain(
        local, remote, api, {"servers": servers, "outbound": outbound, "limits": limits or {}}
    )


async def chain(world, **options):
    return await (await chain_peers(world, **options)).start(world)


@dataclass
class Guarded:
    issuer: Server
    workload: Api
    config: dict
    gateway: Gateway = None

    @property
    def route(self):
        return self.config["inbound"]["routes"][-1]

    async def start(self, world):
        self.gateway = await world.gateway(self.config)
        return self

    def token(self, **claims):
        return self.issuer.token(**{"aud": AUDIENCE, "scope": "wiki.read", **claims})

    async def call(self, token=None, path="/", **more):
        return await self.gateway.call(path, token, **more)


async def guarded_peers(world, *, alg="ES256", limits=None, **route):
    """An inbound route's issuer, workload and config, not yet started."""
    issuer, workload = await world.server(alg=alg), await world.api()
    usual = {"name": "api", "upstream": workload.url, "issuers": ["acme"], "audience": AUDIENCE}
    usual |= {"scope": "wiki.read", "claim_headers": {"X-User": "sub"}}
    config = {
        "servers": {"acme": {"issuer": issuer.url, "client_id": "wiki"}},
        "inbound": {"public_url": AUDIENCE, "routes": [present(usual | route)]},
        "limits": limits or {},
    }
    return Guarded(issuer, workload, config)


async def guarded(world, **options):
    return await (await guarded_peers(world, **options)).start(world)


async def plain(world, upstream, limits=None, **route):
    """A gateway that only forwards."""
    route = {"name": "all", "upstream": upstream, "public": True, **route}
    return await world.gateway({"inbound": {"routes": [route]}, "limits": limits or {}})
