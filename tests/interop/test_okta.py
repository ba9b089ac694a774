"""okta-client-python's CrossAppAccessFlow, with our token service on both legs."""

import json

import pytest

from tests.interop.stage import DRIVERS, Stage, call, drive, free_url, inbound
from tests.support import outside
from tests.support.jose import Key

SECRET, KEY = "the-secret-of-the-wiki", Key("RS256")


@pytest.fixture(scope="module")
def flow(tmp_path_factory):
    python, acme, partner, api = outside.sdks_python(), free_url(), free_url(), free_url()
    with Stage(tmp_path_factory.mktemp("okta")) as stage:
        # The flow takes one client id and one credential to both servers.
        client = {"secret": stage.secret(SECRET), "public_keys": stage.secret(json.dumps(KEY.jwk))}
        stage.gateway(
            servers={"login": stage.login(), "partner": {"issuer": partner}},
            token_service=stage.issuing(acme, client, "wiki", api),
        )
        there = client | {"token_endpoint_audience": True}
        stage.gateway(
            servers={"acme": {"issuer": acme}, "own": {"issuer": partner}},
            token_service=stage.redeeming(partner, "wiki", there, api),
            inbound=inbound(api, stage.workload(), "own"),
        )

        def run(**more):
            given = {"issuer": acme, "target": partner, "resource": api, "scope": "chat.read"}
            script = DRIVERS / "okta_cross_app.py"
            return drive(python, script, id_token=stage.id_token(), **given | more)

        run.api = api
        yield run


@pytest.mark.parametrize(
    "credential", [{"secret": SECRET}, {"key": KEY.pem(), "jti": "once"}], ids=["secret", "key"]
)
def test_it_gets_an_access_token_that_the_partners_api_accepts(flow, credential):
    token = flow(**credential)["access_token"]

    assert call(flow.api, {"Authorization": f"Bearer {token}"}).json["x-user"] == "acme:user-1"


def test_it_reads_our_refusal(flow):
    assert flow(secret=SECRET, scope="admin") == {"error": "invalid_scope"}


def test_its_assertions_have_no_jti_unless_it_is_given_one_and_are_then_refused(flow):
    assert flow(key=KEY.pem()) == {"error": "invalid_client"}
