"""A login provider and two applications. The applications contain no OAuth code."""

import time
from collections.abc import Mapping

from aiohttp import ClientSession, web

from gateway.oauth import names
from gateway.oauth.keys import SigningKey
from gateway.oauth.values import JsonObject

USER = {"sub": "u-1042", "email": "u-1042@acme.example", "phone_number": "+1 202 555 0142"}
_SESSION = 24 * 3600


class Login:
    """Its one user is always signed in."""

    def __init__(self, issuer: str) -> None:
        self._issuer = issuer
        self._key = SigningKey.generate()

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == "/keys":
            return web.json_response({"keys": [self._key.published()]})
        if request.path == "/.well-known/openid-configuration":
            return web.json_response({"issuer": self._issuer, "jwks_uri": f"{self._issuer}/keys"})
        return web.Response(status=404)

    def id_token(self) -> str:
        return self._sign("JWT", {"aud": "wiki"})

    def access_token(self) -> str:
        claims = {"aud": "https://mail.acme.example", "scope": "mail.send spam.check"}
        return self._sign(names.ACCESS_TOKEN_TYP, claims)

    def _sign(self, typ: str, claims: JsonObject) -> str:
        now = int(time.time())
        usual = {"iss": self._issuer, "iat": now, "exp": now + _SESSION}
        return self._key.signer({"typ": typ}).sign(usual | USER | claims)


class AcmeApp:
    """The wiki and the mail service. Each calls its gateway with the identity that it was given."""

    def __init__(self, gateway: str, http: ClientSession) -> None:
        self.received: Mapping[str, str] = {}
        """The headers of the latest call."""
        self._gateway = gateway
        self._http = http

    async def handle(self, request: web.BaseRequest) -> web.Response:
        self.received = request.headers
        if request.path.startswith("/wiki/chat/"):
            path, identity = request.path.removeprefix("/wiki"), "Authorization"
        elif request.path == "/mail/send":
            path, identity = "/spam/check", "Txn-Token"
        else:
            return web.Response(status=404)
        headers = {identity: request.headers[identity]} if identity in request.headers else {}
        async with self._http.get(self._gateway + path, headers=headers) as answer:
            body = await answer.read()
        return web.Response(status=answer.status, body=body, content_type=answer.content_type)


class PartnerApp:
    """The chat API and the spam filter. They learn who is calling from their gateway's headers."""

    def __init__(self) -> None:
        self.received: Mapping[str, str] = {}
        """The headers of the latest call."""

    async def handle(self, request: web.BaseRequest) -> web.Response:
        self.received = headers = request.headers
        answer: JsonObject = {"user": headers.get("X-User")}
        if request.path == "/chat/messages":
            return web.json_response(answer | {"messages": ["Lunch at noon?"]})
        if request.path == "/chat/digest":
            return web.json_response(answer | {"sent_to": headers.get("X-Email")})
        if request.path == "/spam/check":
            return web.json_response(answer | {"sender": headers.get("X-Sender-Ip"), "spam": False})
        return web.Response(status=404)
