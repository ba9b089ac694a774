"""Client authentication: Basic (RFC 6749, 2.3.1), assertions (RFC 7523), mutual TLS (RFC 8705)."""

from base64 import b64decode, b64encode
from hashlib import sha256
from os import urandom
from urllib.parse import quote, unquote_plus

from gateway.errors import Invalid
from gateway.oauth import values
from gateway.oauth.values import JsonObject


def basic(client_id: str, secret: str, *, raw: bool = False) -> str:
    if not raw:
        client_id, secret = quote(client_id, safe=""), quote(secret, safe="")
    return b64encode(f"{client_id}:{secret}".encode()).decode()


def read_basic(credentials: str) -> tuple[str, tuple[str, str]]:
    """The client's id, and its secret both decoded and as sent: many clients do not encode."""
    try:
        client_id, secret = b64decode(credentials, validate=True).decode().split(":", 1)
    except ValueError:
        raise Invalid("format", "its Basic credentials are malformed") from None
    return unquote_plus(client_id), (unquote_plus(secret), secret)


def assertion_claims(issuer: str, subject: str, audience: str, now: float) -> JsonObject:
    """For a client assertion, and for the self-signed subject of a Txn-Token."""
    return {
        "iss": issuer,
        "sub": subject,
        "aud": audience,
        "iat": int(now),
        "exp": int(now) + 60,
        "jti": urandom(16).hex(),
    }


def certificate_thumbprint(der: bytes) -> str:
    return values.b64encode(sha256(der).digest())
