"""An MCP server whose own authorization server takes ID-JAGs."""

import json
import sys
from urllib.parse import urlsplit

from fastmcp import FastMCP
from fastmcp.server.auth import IdentityAssertion, OAuthProxy
from fastmcp.server.auth.providers.jwt import StaticTokenVerifier
from fastmcp.server.dependencies import get_access_token
from key_value.aio.stores.memory import MemoryStore

given = json.loads(sys.argv[1])
url = given["url"]
auth = OAuthProxy(
    # The proxy insists on a provider for browser logins, which an ID-JAG never reaches.
    upstream_authorization_endpoint=f"{url}/unused",
    upstream_token_endpoint=f"{url}/unused",
    upstream_client_id="unused",
    upstream_client_secret="unused-but-long-enough-to-derive-a-key-from",
    token_verifier=StaticTokenVerifier({}),
    base_url=url,
    client_storage=MemoryStore(),
    identity_assertion=IdentityAssertion(trusted_issuers=[given["trusted"]], algorithm="ES256"),
)
server = FastMCP("chat", auth=auth)


@server.tool
def whoami() -> str:
    token = get_access_token()
    return f"{token.claims['sub']} may {' '.join(token.scopes)}"


server.run("http", host="127.0.0.1", port=urlsplit(url).port, show_banner=False)
