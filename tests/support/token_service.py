"""A token service between a scripted identity provider and a scripted partner."""

import base64
import json
import uuid
from dataclasses import dataclass
from urllib.parse import urlencode

from tests.support.jose import Key, present, verified
from tests.support.peers import EXCHANGE, JWT_BEARER, TYPE, Server
from tests.support.world import Gateway, World

ISSUER = "https://sts.wiki.example"
DOMAIN = "wiki.example"
CHAT_API = "https://api.chat.example/"
WIKI_API = "https://api.wiki.example"
CLIENTS = ("wiki", "edge", "chat-at-wiki")
ASSERTION_TYPE = "urn:ietf:params:oauth:client-assertion-type:jwt-bearer"
TYPS = {"id-jag": "oauth-id-jag+jwt", "txn-chain": "txn-chain+jwt", "chaining": "JWT"}


def secret_of(client):
    return f"the-secret-of-{client}"


def basic(client, secret):
    return "Basic " + base64.b64encode(f"{client}:{secret}".encode()).decode()


def refusal(answer, status=400):
    assert answer.status == status, answer.body
    assert answer.headers["Cache-Control"] == "no-store"
    assert answer.json["error_description"]
    assert "access_token" not in answer.json
    return answer.json["error"]


def why(answer, error):
    assert refusal(answer, 401 if error == "invalid_client" else 400) == error, answer.body
    return answer.json["error_description"]


@dataclass
class Service:
    world: World
    idp: Server
    partner: Server
    key: Key
    config: dict
    gateway: Gateway = None

    @classmethod
    async def plan(cls, world):
        idp, partner, key = await world.server(), await world.server(), Key()
        settings = {
            "issuer": ISSUER,
            "signing_keys": [world.secret(key.pem())],
            "clients": {name: {"secret": world.secret(secret_of(name))} for name in CLIENTS},
            "transactions": {
                "trust_domain": DOMAIN,
                "clients": ["edge", "wiki"],
                "subjects_from": ["acme"],
            },
            "grants_to": [
                {
                    "server": "chat",
                    "clients": {"wiki": "wiki-at-chat"},
                    "subjects_from": ["acme"],
                    "subject": {"claim": "sub"},
                    "scope": "chat.read chat.write",
                    "resources": [CHAT_API],
                    "release": ["email"],
                }
            ],
            "grants_from": [
                {
                    "server": "chat",
                    "clients": ["chat-at-wiki"],
                    "scope": "wiki.read wiki.write",
                    "resources": [WIKI_API],
                }
            ],
        }
        servers = {"acme": {"issuer": idp.url}, "chat": {"issuer": partner.url}}
        return cls(world, idp, partner, key, {"servers": servers, "token_service": settings})

    @property
    def settings(self):
        return self.config["token_service"]

    @property
    def issuer(self):
        return self.settings["issuer"]

    @property
    def now(self):
        return int(self.world.clock())

    async def start(self, *, to=(), accept=(), transactions=(), clients=(), **settings):
        """`to` and `accept` change the first of `grants_to` and of `grants_from`."""
        self.settings["grants_to"][0].update(to)
        self.settings["grants_from"][0].update(accept)
        self.settings["transactions"].update(transactions)
        for name, client in dict(clients).items():
            self.settings["clients"].setdefault(name, {}).update(client)
        self.settings.update(settings)
        self.gateway = await self.world.gateway(self.config)
        return self

    async def another_server(self, name):
        server = await self.world.server()
        self.config["servers"][name] = {"issuer": server.url}
        return server

    def public(self, key):
        return self.world.secret(json.dumps(key.published))

    def proof(self, key, **claims):
        return key.proof("POST", f"{self.issuer.rstrip('/')}/token", self.now, **claims)

    def assertion(self, key, client="wiki", typ="client-authentication+jwt", **claims):
        """The parameters of `private_key_jwt`."""
        usual = {"iss": client, "sub": client, "aud": self.issuer, "exp": self.now + 60}
        signed = key.sign(usual | {"jti": uuid.uuid4().hex} | claims, typ=typ)
        return {"client": None, "client_assertion_type": ASSERTION_TYPE, "client_assertion": signed}

    async def post(self, client, *, dpop=None, headers=(), ssl=None, path="/token", **form):
        """`dpop` is a key or a proof. A tuple repeats its parameter; lists and dicts go as JSON."""
        fields = [("Content-Type", "application/x-www-form-urlencoded"), *headers]
        if client:
            fields.append(("Authorization", basic(client, secret_of(client))))
        if dpop:
            fields.append(("DPoP", self.proof(dpop) if isinstance(dpop, Key) else dpop))
        written = {
            name: json.dumps(value) if isinstance(value, list | dict) else value
            for name, value in present(form).items()
        }
        more = {"data": urlencode(written, doseq=True), **present({"ssl": ssl})}
        return await self.gateway.call(
            path, role="token_service", method="POST", headers=fields, **more
        )

    async def exchange(self, token=None, kind="id_token", wanted="id-jag", client="wiki", **form):
        usual = {
            "grant_type": EXCHANGE,
            "requested_token_type": wanted and TYPE + wanted,
            "audience": self.config["servers"]["chat"]["issuer"],
            "subject_token": token or self.idp.id_token(),
            "subject_token_type": TYPE + kind,
        }
        return await self.post(client, **usual | form)

    def access_token(self, **claims):
        return self.idp.token(**{"aud": "wiki", "scope": "chat.read chat.write", **claims})

    async def transact(self, token=None, kind="access_token", **form):
        usual = {"audience": DOMAIN, "scope": "chat.read"}
        return await self.exchange(token or self.access_token(), kind, "txn_token", **usual | form)

    async def txn_token(self, token=None, kind="access_token", **form):
        answer = await self.transact(token, kind, **form)
        assert answer.status == 200, answer.body
        return answer.json["access_token"]

    async def chain(self, txn_token, **form):
        return await self.exchange(txn_token, "txn_token", **{"wanted": "jwt", **form})

    async def ask(self, profile, claims=(), **form):
        """A grant of that profile, for a user with these claims."""
        if profile == "id-jag":
            return await self.exchange(self.idp.id_token(**dict(claims)), **form)
        token = self.access_token(**dict(claims))
        if profile == "chaining":
            return await self.exchange(token, "access_token", "jwt", **form)
        return await self.chain(await self.txn_token(token), **form)

    def grant(self, profile="id-jag", by=None, **claims):
        usual = {"typ": TYPS[profile], "aud": self.issuer, "client_id": "chat-at-wiki"}
        usual |= {"exp": self.now + 60, "scope": "wiki.read"}
        return (by or self.partner).token(**usual | claims)

    async def redeem(self, grant=None, client="chat-at-wiki", **form):
        usual = {"grant_type": JWT_BEARER, "assertion": grant or self.grant()}
        return await self.post(client, **usual | form)

    def issued(self, answer):
        """The claims of the token in a good answer, once PyJWT has verified it."""
        assert answer.status == 200, answer.body
        assert answer.headers["Cache-Control"] == "no-store"
        assert "refresh_token" not in answer.json
        return verified(answer.json["access_token"], self.key.jwk)
