"""A token request whose client is authenticated and whose proof, if any, is good."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from gateway.config.token_service import Client
from gateway.errors import Invalid, OAuthError
from gateway.oauth import claims, tokens
from gateway.oauth.messages import Parameters
from gateway.oauth.values import JsonObject, loads
from gateway.telemetry.trail import Trail


@contextmanager
def refused_as(error: str, what: str) -> Iterator[None]:
    """Say a broken rule as an OAuth error."""
    try:
        yield
    except Invalid as invalid:
        raise OAuthError(error, f"{what} is not accepted: {invalid}") from None


@dataclass(slots=True)
class TokenRequest:
    parameters: Parameters
    client_id: str
    client: Client
    jkt: str | None
    """The key that the client has proved to hold."""
    x5t: str | None
    """The certificate that it connected with."""
    now: float
    trail: Trail

    def json(self, name: str) -> Any:
        value = self.parameters.get(name)
        with refused_as("invalid_request", name):
            return None if value is None else loads(value)

    def authorization_details(self) -> list[JsonObject]:
        with refused_as("invalid_authorization_details", "The parameter"):
            given = loads(self.parameters.get("authorization_details") or "[]")
            return tokens.authorization_details(given)

    def requested_claims(self) -> claims.Claims:
        with refused_as("invalid_request", "requested_claims"):
            return claims.parse(loads(self.parameters.get("requested_claims") or "[]"))

    def holds(self, cnf: JsonObject) -> bool:
        proved = {"jkt": self.jkt, "x5t#S256": self.x5t}
        return all(proved[method] == value for method, value in cnf.items())

    def binding(self) -> JsonObject:
        """What an access token is bound to if nothing else binds it."""
        if self.jkt:
            return {"jkt": self.jkt}
        if not self.client.certificate_bound:
            return {}
        if not self.x5t:
            raise OAuthError("invalid_request", "This client must connect with its certificate")
        return {"x5t#S256": self.x5t}
