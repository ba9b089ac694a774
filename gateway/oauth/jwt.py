"""A JWT taken apart. Nothing in it is trusted until a key has verified it."""

from dataclasses import dataclass, field

from gateway.errors import Invalid
from gateway.oauth import names
from gateway.oauth.values import JsonObject, b64decode, load_object, number


@dataclass(slots=True)
class Jwt:
    header: JsonObject
    claims: JsonObject
    signed: bytes = field(repr=False)
    signature: bytes = field(repr=False)

    @property
    def typ(self) -> str:
        """RFC 7515, 4.1.9: a media type, in any case, with `application/` implied."""
        return str(self.header.get("typ", names.UNTYPED)).lower().removeprefix("application/")

    @property
    def expires(self) -> float | None:
        return number(self.claims.get("exp"))


def parse(token: str) -> Jwt:
    parts = token.split(".")
    if len(parts) != 3:
        raise Invalid("format", "it is not a signed JWT")
    header, claims = load_object(b64decode(parts[0])), load_object(b64decode(parts[1]))
    # RFC 7515, 4.1.11: we understand no extension.
    if "crit" in header:
        raise Invalid("format", "it has a critical header extension")
    return Jwt(header, claims, f"{parts[0]}.{parts[1]}".encode(), b64decode(parts[2]))


def peek(token: str) -> Jwt | None:
    """For tokens that may as well be opaque."""
    try:
        return parse(token)
    except Invalid:
        return None
