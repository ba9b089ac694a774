"""A route's subject token: read from the call, or got by the gateway."""

from gateway.config.routes import OutboundRoute
from gateway.errors import Code, Fault
from gateway.oauth import challenge, client_auth, jwt, names
from gateway.oauth.profiles import PROFILES
from gateway.outbound.entry import Entry
from gateway.proxy.message import Request
from gateway.runtime import Runtime
from gateway.servers.transactions import request_txn_token
from gateway.telemetry.trail import Trail


class SubjectSource:
    def __init__(self, route: OutboundRoute, runtime: Runtime) -> None:
        self._settings = settings = route.subject
        self._servers = runtime.servers
        self._local = runtime.servers[route.local]
        self._clock = runtime.clock
        self._max_size = runtime.config.limits.token_size
        self._fixed = (
            settings.token.value if settings.token else "" if settings.self_signed else None
        )
        self.type = settings.type or PROFILES[route.profile].subject_types[0]
        default = "Txn-Token" if self.type == names.TXN_TOKEN else "Authorization"
        self.header = settings.header or default
        self.has_scheme = self.header.lower() == "authorization"

    def read(self, request: Request) -> str:
        """The token that the call is made for; empty if the gateway signs its own."""
        if self._fixed is not None:
            return self._fixed
        values = request.headers.getall(self.header, ())
        if len(values) != 1:
            raise self._missing(f"the call has {len(values)} {self.header} headers, and needs one")
        token = values[0]
        if self.has_scheme:
            scheme, token = challenge.credentials(token)
            if scheme != "bearer":
                raise self._missing("the Authorization header's scheme must be Bearer")
        if not 0 < len(token) <= self._max_size or not token.isascii():
            raise self._missing(f"a token is 1 to {self._max_size} ASCII characters")
        return token

    @staticmethod
    def _missing(detail: str) -> Fault:
        return Fault(Code.subject_missing, detail, step="subject")

    async def prepare(
        self, token: str, entry: Entry, trail: Trail
    ) -> tuple[str, str, float | None]:
        """What the exchange is given: a token, its type, and when it ends if that can be seen."""
        if signed := self._settings.self_signed:
            server = self._servers[signed.server]
            assert server.settings.private_key
            claims = client_auth.assertion_claims(
                str(server.settings.client_id), signed.sub, server.issuer, self._clock()
            )
            subject = server.settings.private_key.key.signer({"typ": "JWT"}).sign(claims)
            token = (
                await request_txn_token(server, signed, trail, subject, names.SELF_SIGNED)
            ).token
        elif self._settings.via_refresh_token:
            return await self._refresh_token(token, entry, trail), names.REFRESH_TOKEN, None
        if decoded := jwt.peek(token):
            trail.about(decoded.claims)
        return token, self.type, decoded.expires if decoded else None

    async def _refresh_token(self, assertion: str, entry: Entry, trail: Trail) -> str:
        """ID-JAG 4.5. It is kept while the server takes it, since an assertion may have one use."""
        if entry.refresh_token is None:
            form = {
                "grant_type": names.TOKEN_EXCHANGE,
                "requested_token_type": names.REFRESH_TOKEN,
                "scope": "openid offline_access",
                "subject_token": assertion,
                "subject_token_type": names.SAML2,
            }
            response, _ = await self._local.token.request_token(trail, "refresh", form, entry.key)
            if response.issued_token_type not in (None, names.REFRESH_TOKEN):
                detail = f"{self._local.name} did not issue a refresh token for the assertion"
                raise Fault(Code.bad_grant, detail, step="refresh", server=self._local.name)
            entry.refresh_token = response.token
        return entry.refresh_token
