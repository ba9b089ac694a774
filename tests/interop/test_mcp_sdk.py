"""The MCP Python SDK's IdentityAssertionOAuthProvider, redeeming at our token service."""

from tests.interop.stage import DRIVERS, Stage, drive, free_url, inbound
from tests.support import outside
from tests.support.peers import EXCHANGE, TYPE

# Characters that Basic must encode.
SECRET = "a+secret: 100%"


def test_it_redeems_our_grant_and_gets_through_the_inbound_gateway(tmp_path):
    python, acme, partner, api = outside.sdks_python(), free_url(), free_url(), free_url()
    resource = f"{api}/mcp"
    with Stage(tmp_path) as stage:
        client = {"secret": stage.secret(SECRET)}
        stage.gateway(
            servers={"login": stage.login(), "partner": {"issuer": partner}},
            token_service=stage.issuing(acme, client, "wiki-at-chat", resource),
        )
        stage.gateway(
            servers={"acme": {"issuer": acme}, "own": {"issuer": partner}},
            token_service=stage.redeeming(partner, "wiki-at-chat", client, resource),
            inbound=inbound(api, stage.workload(), "own", audience=resource),
        )

        answers = drive(
            python,
            DRIVERS / "mcp_identity_assertion.py",
            url=resource,
            issuer=partner,
            client_id="wiki-at-chat",
            client_secret=SECRET,
            scope="chat.read",
            exchange_at=f"{acme}/token",
            exchange={
                "grant_type": EXCHANGE,
                "requested_token_type": TYPE + "id-jag",
                "subject_token": stage.id_token(),
                "subject_token_type": TYPE + "id_token",
                "client_id": "wiki",
                "client_secret": SECRET,
            },
            cases={
                "post": {"token_endpoint_auth_method": "client_secret_post"},
                "basic": {"token_endpoint_auth_method": "client_secret_basic"},
                "wider": {"scope": "chat.write"},
            },
        )

    assert answers["post"]["x-user"] == answers["basic"]["x-user"] == "acme:user-1"
    assert "invalid_scope" in answers["wider"]
