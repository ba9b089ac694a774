"""fastmcp's ID-JAG receiver, with the grant of our token service."""

import json

from tests.interop.stage import DRIVERS, Stage, call, drive, free_url, outbound
from tests.support import outside
from tests.support.process import events, wait_for


def test_it_accepts_our_grant_and_its_tool_sees_the_user(tmp_path):
    python, acme, mcp = outside.sdks_python(), free_url(), free_url()
    with Stage(tmp_path) as stage:
        given = json.dumps({"url": mcp, "trusted": acme})
        command = [python, DRIVERS / "fastmcp_server.py", given]
        stage.run(command, mcp, FASTMCP_CHECK_FOR_UPDATES="off", FASTMCP_HOME=str(tmp_path))
        registration = {"redirect_uris": [f"{mcp}/unused"], "token_endpoint_auth_method": "none"}
        client_id = call(f"{mcp}/register", document=registration).json["client_id"]
        secret = stage.secret("the-secret-of-the-wiki")
        gateway = stage.gateway(
            servers={
                "login": stage.login(),
                "acme": {"issuer": acme, "client_id": "wiki", "client_secret": secret},
                "partner": {"issuer": f"{mcp}/", "client_id": client_id},
            },
            token_service=stage.issuing(acme, {"secret": secret}, client_id, f"{mcp}/mcp"),
            outbound=outbound(
                mcp,
                "id-jag",
                match={"path": "/mcp"},
                scope="chat.read",
                subject={"token": stage.secret(stage.id_token())},
            ),
        )

        url = f"{gateway.urls['outbound']}/mcp"
        answer = drive(python, DRIVERS / "plain_mcp_client.py", url=url)

        assert answer == {"whoami": "user-1 may chat.read"}
        (exchange,) = wait_for(lambda: events(gateway.log, "exchange"), gateway, gateway.log)
        # Ours was bound to the gateway's key, and fastmcp issues a bearer token all the same.
        assert (exchange["outcome"], exchange.get("dpop")) == ("ok", None)
        assert "unbound_grant" not in exchange
