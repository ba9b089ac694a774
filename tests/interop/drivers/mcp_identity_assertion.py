"""Calls an API through the MCP SDK's IdentityAssertionOAuthProvider, and prints the answer."""

import asyncio
import json
import sys

import httpx2
from mcp.client.auth import OAuthTokenError
from mcp.client.auth.extensions.identity_assertion import IdentityAssertionOAuthProvider


class NoStorage:
    async def get_tokens(self):
        return None

    async def set_tokens(self, tokens):
        pass


async def call(url, exchange_at, exchange, **provider):
    async def id_jag(audience, resource):
        async with httpx2.AsyncClient() as http:
            form = exchange | {"audience": audience, "resource": resource}
            return (await http.post(exchange_at, data=form)).json()["access_token"]

    auth = IdentityAssertionOAuthProvider(url, NoStorage(), assertion_provider=id_jag, **provider)
    async with httpx2.AsyncClient(auth=auth) as http:
        try:
            return (await http.get(url)).raise_for_status().json()
        except OAuthTokenError as error:
            return str(error)


given = json.loads(sys.argv[1])
cases = given.pop("cases")
print(json.dumps({name: asyncio.run(call(**given | case)) for name, case in cases.items()}))
