import asyncio
import copy
import os
import time
from dataclasses import dataclass

import pytest
import yaml

from tests.support.jose import Key
from tests.support.process import chaingate
from tests.support.world import free_port


@pytest.fixture
def clock():
    """The installed command reads the real clock, so its peers do too."""
    return time.time


@pytest.fixture
def cli():
    """Runs the installed command while this loop's servers go on."""

    async def run(*arguments, **env):
        return await asyncio.to_thread(chaingate, *arguments, env=os.environ | env)

    return run


@dataclass
class Domains:
    """A login provider, the token services of two domains, and the partner's guarded API."""

    world: object
    login: object
    home: object
    partner: object
    api_url: str
    config: dict

    @property
    def route(self):
        return self.config["outbound"]["routes"][0]

    def write(self, config=None):
        path = self.world.folder / "under-test.yaml"
        path.write_text(yaml.safe_dump(copy.deepcopy(config or self.config)))
        return path

    def file(self, token):
        path = self.world.folder / "token"
        path.write_text(token + "\n")
        return path

    def id_token(self, **claims):
        return self.login.id_token(**{"email": "alice@wiki.example", "salary": 7, **claims})


@pytest.fixture
async def domains(world):
    login, workload = await world.server(), await world.api()
    home, partner, api = (f"http://127.0.0.1:{free_port()}" for _ in range(3))
    secrets = {name: world.secret(f"secret-of-{name}") for name in ("wiki", "wiki-at-chat")}

    def service(issuer, client, **more):
        return {
            "listen": issuer.removeprefix("http://"),
            "issuer": issuer,
            "signing_keys": [world.secret(Key().pem())],
            "clients": {client: {"secret": secrets[client]}},
            **more,
        }

    terms = {"scope": "chat.read chat.write", "resources": [api]}
    to = {
        "server": "chat",
        "clients": {"wiki": "wiki-at-chat"},
        "subjects_from": ["login"],
        **terms,
    }
    to |= {"subject": {"claim": "sub"}, "release": ["email"]}
    transactions = {"trust_domain": "wiki.example", "clients": ["wiki"], "subjects_from": ["login"]}
    ours = {
        "servers": {"login": {"issuer": login.url}, "chat": {"issuer": partner}},
        "token_service": service(home, "wiki", grants_to=[to], transactions=transactions),
    }
    guard = {"name": "api", "upstream": workload.url, "issuers": ["chat"], "audience": api}
    guard |= {
        "scope": "chat.read",
        "required_claims": ["email"],
        "claim_headers": {"X-User": "sub"},
    }
    accepted = {
        "server": "wiki",
        "clients": ["wiki-at-chat"],
        "required_claims": ["email"],
        **terms,
    }
    theirs = {
        "servers": {"wiki": {"issuer": home}, "chat": {"issuer": partner}},
        "token_service": service(partner, "wiki-at-chat", grants_from=[accepted]),
        "inbound": {"listen": api.removeprefix("http://"), "public_url": api, "routes": [guard]},
    }
    route = {
        "name": "chat",
        "upstream": api,
        "profile": "id-jag",
        "local": "home",
        "remote": "chat",
    }
    config = {
        "servers": {
            "home": {"issuer": home, "client_id": "wiki", "client_secret": secrets["wiki"]},
            "chat": {
                "issuer": partner,
                "client_id": "wiki-at-chat",
                "client_secret": secrets["wiki-at-chat"],
            },
        },
        "outbound": {"routes": [route | {"resource": api, "scope": "chat.read"}]},
    }
    return Domains(
        world, login, await world.gateway(ours), await world.gateway(theirs), api, config
    )
