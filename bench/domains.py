"""The two domains that the benchmark and the soak set up: their tokens and chaingate configs.

Tokens are signed by PyJWT, so that nothing of the product is on the measuring side.
"""

import time
import uuid
from typing import Any

from tests.support.jose import Key

Json = dict[str, Any]

HOST = "api.chat.example"
API = f"https://{HOST}"
SCOPE = "chat.read"
CLIENT, SECRET = "wiki", "a-secret-for-loopback-only"
TRUST_DOMAIN = "wiki.example"
TOKEN_TYPE = "urn:ietf:params:oauth:token-type:"
EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange"
JWT_BEARER = "urn:ietf:params:oauth:grant-type:jwt-bearer"
SECRET_FILE = {"file": "secret"}


def new_key(alg: str = "ES256") -> Key:
    """Named by its thumbprint, as the token service names a key from a PEM file."""
    key = Key(alg)
    key.kid = key.jkt
    return key


def key_set(*keys: Key) -> Json:
    return {"keys": [key.published | {"alg": key.alg, "use": "sig"} for key in keys]}


def token(key: Key, issuer: str, sub: str, typ: str = "at+jwt", **claims: Any) -> str:
    now = int(time.time())
    usual = {"iss": issuer, "sub": sub, "aud": API, "client_id": CLIENT, "scope": SCOPE}
    usual |= {"iat": now, "exp": now + 3600, "jti": uuid.uuid4().hex}
    signed: str = key.sign(usual | claims, typ=typ)
    return signed


def provider(url: str) -> Json:
    return {"issuer": url, "jwks_uri": f"{url}/.well-known/jwks.json"}


def inbound(port: int, issuer: Json, upstream: str, routes: int = 1, **more: Any) -> Json:
    route = {"upstream": upstream, "issuers": ["issuer"], "audience": API}
    route |= {"claim_headers": {"X-User": "sub"}, **more}
    matches = [f"/r{number}" for number in range(routes)] if routes > 1 else ["/"]
    return {
        "servers": {"issuer": issuer},
        "inbound": {
            "listen": f"127.0.0.1:{port}",
            "public_url": API,
            "routes": [
                {"name": f"r{number}", "match": {"path": path}, **route}
                for number, path in enumerate(matches)
            ],
        },
    }


def outbound(port: int, home: str, partner: str, upstream: str, *routes: Json) -> Json:
    client = {"client_id": CLIENT, "client_secret": SECRET_FILE}
    usual = {"upstream": upstream, "local": "home", "remote": "partner"}
    usual |= {"resource": API, "scope": SCOPE}
    return {
        "servers": {"home": {"issuer": home, **client}, "partner": {"issuer": partner, **client}},
        "outbound": {
            "listen": f"127.0.0.1:{port}",
            "routes": [{"name": route["profile"], **usual, **route} for route in routes],
        },
    }


def home_service(port: int, key_files: list[str], idp: str, partner: str) -> Json:
    """Mints Txn-Tokens and grants for the identity provider's subjects."""
    agreement = {"server": "partner", "clients": {CLIENT: CLIENT}, "subjects_from": ["idp"]}
    agreement |= {"subject": {"claim": "sub"}, "scope": SCOPE, "resources": [API]}
    transactions = {"trust_domain": TRUST_DOMAIN, "clients": [CLIENT], "subjects_from": ["idp"]}
    roles = {"transactions": transactions, "grants_to": [agreement | {"release": ["email"]}]}
    return {
        "servers": {"idp": provider(idp), "partner": {"issuer": partner}},
        "token_service": _service(port, key_files) | roles,
    }


def partner_service(port: int, key_files: list[str], home: Json, **more: Any) -> Json:
    """Redeems the grants of `home`, and names their subjects `home:sub`."""
    agreement = {"server": "home", "clients": [CLIENT], "scope": SCOPE, "resources": [API]}
    agreement |= {"profiles": ["id-jag", "txn-chain", "chaining"], **more}
    return {
        "servers": {"home": home},
        "token_service": _service(port, key_files) | {"grants_from": [agreement]},
    }


def _service(port: int, key_files: list[str]) -> Json:
    return {
        "listen": f"127.0.0.1:{port}",
        "issuer": f"http://127.0.0.1:{port}",
        "signing_keys": [{"file": name} for name in key_files],
        # One client sends all the load.
        "clients": {CLIENT: {"secret": SECRET_FILE, "rate_limit": 1_000_000}},
    }
