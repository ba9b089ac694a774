"""Our introspection (RFC 7662) and private_key_jwt, against oidc-provider's opaque tokens."""

import time
from base64 import b64encode

from tests.interop.stage import Stage, call, free_url, inbound
from tests.support.jose import Key

SECRET = "the-secret-of-the-wiki"
BASIC = {"Authorization": f"Basic {b64encode(f'wiki:{SECRET}'.encode()).decode()}"}


def test_opaque_tokens_are_judged_by_what_the_provider_says_of_them(tmp_path):
    api, ours, callers = free_url(), Key(), Key()
    resource = f"{api}/opaque"
    with Stage(tmp_path) as stage:
        client = {"client_id": "gateway", "grant_types": []}
        client["token_endpoint_auth_method"] = "private_key_jwt"
        client["jwks"] = {"keys": [ours.jwk | {"kid": ours.jkt}]}
        issuer = stage.oidc_provider(SECRET, client)
        server = {"issuer": issuer, "client_id": "gateway", "private_key": stage.secret(ours.pem())}
        route = {"audience": resource, "introspect": "provider"}
        route["claim_headers"] = {"X-Client": "client_id"}
        stage.gateway(
            servers={"provider": server},
            inbound=inbound(api, stage.workload(), "provider", **route),
        )

        def token(**headers):
            form = {"grant_type": "client_credentials", "scope": "chat.read", "resource": resource}
            issued = call(f"{issuer}/token", BASIC | headers, form=form).json["access_token"]
            assert "." not in issued
            return issued

        def as_bearer(token):
            return call(resource, {"Authorization": f"Bearer {token}"})

        assert as_bearer(token()).json["x-client"] == "wiki"

        revoked = token()
        assert call(f"{issuer}/token/revocation", BASIC, form={"token": revoked}).status == 200
        assert as_bearer(revoked).status == 401

        bound = token(DPoP=callers.proof("POST", f"{issuer}/token", time.time()))
        proof = callers.proof("GET", resource, time.time(), bound)
        assert call(resource, {"Authorization": f"DPoP {bound}", "DPoP": proof}).status == 200
        assert as_bearer(bound).status == 401
