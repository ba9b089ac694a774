"""Authenticating a client, and holding it to its rate."""

from hmac import compare_digest

from cryptography import x509

from gateway.config.token_service import Client, TokenService
from gateway.errors import Invalid, OAuthError
from gateway.oauth import challenge, client_auth, jwt, names, tokens
from gateway.oauth.messages import Parameters
from gateway.oauth.values import JsonObject, digest, shown
from gateway.proxy.message import Request
from gateway.runtime import Runtime
from gateway.telemetry.trail import Trail
from gateway.token_service.mint import Mint
from gateway.token_service.request import refused_as

METHODS = ("client_secret_basic", "client_secret_post", "private_key_jwt")
_LONGEST_ASSERTION = 3600


def _unknown() -> OAuthError:
    """One answer for both, so that no one learns which clients exist."""
    return OAuthError("invalid_client", "The client is unknown or its credential is wrong")


class Clients:
    def __init__(self, settings: TokenService, mint: Mint, runtime: Runtime) -> None:
        self._clients = settings.clients
        self._mint = mint
        self._replay = runtime.replay
        self._limits = runtime.config.limits
        self._allowance: dict[str, tuple[float, float]] = runtime.keep("allowances", dict)

    async def authenticate(
        self, request: Request, parameters: Parameters, now: float, trail: Trail
    ) -> tuple[str, Client]:
        headers = request.headers.getall("Authorization", ())
        secret, assertion = parameters.get("client_secret"), parameters.get("client_assertion")
        if len(headers) + bool(secret) + bool(assertion) > 1:
            raise OAuthError("invalid_request", "Use one method of client authentication")
        named = parameters.get("client_id")
        asserted = None
        with refused_as("invalid_client", "The client's credential"):
            if assertion:
                asserted = self._by_assertion(assertion, parameters, now)
                client_id = asserted["sub"]
            elif headers:
                scheme, credentials = challenge.credentials(headers[0])
                if scheme != "basic":
                    raise Invalid("format", "the Authorization header's scheme must be Basic")
                client_id, secrets = client_auth.read_basic(credentials)
                self._by_secret(client_id, secrets, trail)
            elif named and secret:
                self._by_secret(client_id := named, (secret,), trail)
            elif named and request.certificate:
                self._by_certificate(client_id := named, request.certificate)
            else:
                raise OAuthError("invalid_client", "The client must authenticate")
        if named not in (None, client_id):
            raise OAuthError("invalid_client", "client_id is not the client that authenticated")
        trail.note(client=client_id)
        self._hold_to_rate(client_id, now)  # First, so that the rate bounds the ids that it stores.
        if asserted:
            expires = asserted["exp"] + self._limits.clock_leeway
            if not await self._replay.first_use("assertion", client_id, asserted["jti"], expires):
                raise OAuthError("invalid_client", "The assertion's jti has been used before")
        return client_id, self._clients[client_id]

    def _by_secret(self, client_id: str, offered: tuple[str, ...], trail: Trail) -> None:
        client = self._clients.get(client_id)
        trail.note(client=client and client_id)
        right = digest(client.secret.value) if client and client.secret else b""
        if not any(compare_digest(digest(secret), right) for secret in offered):
            raise _unknown()

    def _by_certificate(self, client_id: str, der: bytes) -> None:
        """RFC 8705, 2.1. The listener has verified its chain."""
        try:
            certificate = x509.load_der_x509_certificate(der)
            known = [certificate.subject.rfc4514_string()]
            for extension in certificate.extensions:
                if isinstance(alternative := extension.value, x509.SubjectAlternativeName):
                    known += alternative.get_values_for_type(x509.DNSName)
                    known += alternative.get_values_for_type(x509.UniformResourceIdentifier)
        except (ValueError, x509.DuplicateExtension, x509.UnsupportedGeneralNameType):
            raise _unknown() from None
        if client_id not in self._clients or self._clients[client_id].certificate_name not in known:
            raise _unknown()

    def _by_assertion(self, assertion: str, parameters: Parameters, now: float) -> JsonObject:
        """RFC 7523, 3, with the audience and the type of its revision."""
        if parameters.get("client_assertion_type") != names.CLIENT_ASSERTION:
            raise Invalid("format", f"client_assertion_type must be {names.CLIENT_ASSERTION}")
        parsed = jwt.parse_bounded(assertion, self._limits.token_size)
        claims, leeway = parsed.claims, self._limits.clock_leeway
        tokens.check_present(claims, "iss", "sub", "jti")
        client = self._clients.get(client_id := claims["sub"])
        if not client or not signed_by(client, client_id, parsed):
            raise _unknown()
        if parsed.typ not in (names.CLIENT_ASSERTION_TYP, names.UNTYPED):
            raise Invalid("type", f"its typ {shown(parsed.typ)} is not that of a client assertion")
        older = [self._mint.token_endpoint] if client.token_endpoint_audience else []
        tokens.check_audience(claims, [self._mint.issuer, *older], single=True)
        tokens.check_time(claims, now, leeway)
        tokens.check_lifetime(claims, now, _LONGEST_ASSERTION + leeway)
        return claims

    def _hold_to_rate(self, client_id: str, now: float) -> None:
        """A bucket that holds one second's worth."""
        rate = self._clients[client_id].rate_limit
        left, then = self._allowance.get(client_id, (rate, now))
        left = min(rate, left + max(now - then, 0) * rate)
        self._allowance[client_id] = left - 1 if left >= 1 else left, now
        if left < 1:
            raise OAuthError("slow_down", f"This client may ask {rate} times a second")


def signed_by(client: Client, client_id: str, token: jwt.Jwt) -> bool:
    """A client has few keys, and names them as it likes, so the `kid` is not looked at."""
    keys = client.public_keys.keys.keys if client.public_keys else ()
    return token.claims.get("iss") == client_id and any(key.verifies(token) for key in keys)
