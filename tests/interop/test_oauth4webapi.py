"""oauth4webapi as the caller of an inbound route, with DPoP-bound tokens from oidc-provider."""

import pytest

from tests.interop.stage import DRIVERS, Stage, drive, free_url, inbound
from tests.support import outside

SECRET = "the-secret-of-the-wiki"
REQUIRED = ["email", {"name": "email_verified", "value": True}]
STRICTER = {
    "scope": {"scope": "chat.write"},
    "level": {"acr": "phr", "max_age": 300},
    "claims": {"required_claims": REQUIRED},
}


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    api = free_url()
    with Stage(tmp_path_factory.mktemp("oauth4webapi")) as stage:
        issuer = stage.oidc_provider(SECRET)
        settings = inbound(api, stage.workload(), "provider", dpop="always")
        (usual,) = settings["routes"]
        settings["routes"] = [
            *(usual | {"name": k, "match": {"path": f"/{k}"}} | v for k, v in STRICTER.items()),
            usual | {"dpop_nonce": True},
        ]
        stage.gateway(servers={"provider": {"issuer": issuer}}, inbound=settings)
        script = DRIVERS / "oauth4webapi_client.cjs"
        return drive(outside.node(), script, api=api, secret=SECRET) | {"api": api}


def challenge(answer):
    (only,) = answer["challenges"]
    assert only["scheme"] == "dpop"
    return only["parameters"]


@pytest.mark.parametrize("alg", ["ES256", "PS256", "Ed25519"])
def test_it_gets_through_once_it_has_the_nonce(seen, alg):
    first, second = seen[alg]
    assert (first["status"], first["retry"]) == (401, True)
    assert alg in challenge(first)["algs"].split()
    assert (second["status"], second["workload"]["x-user"]) == (200, "wiki")
    assert "authorization" not in second["workload"]


def test_it_accepts_our_metadata_which_each_challenge_names(seen):
    metadata = seen["metadata"]
    assert metadata["dpop_bound_access_tokens_required"] is True
    assert set(metadata["scopes_supported"]) == {"chat.read", "chat.write"}
    assert metadata["required_claims"] == REQUIRED
    named = {challenge(seen[name])["resource_metadata"] for name in STRICTER}
    assert named == {f"{seen['api']}/.well-known/oauth-protected-resource"}


@pytest.mark.parametrize(
    ("case", "status", "expected"),
    [
        ("scope", 403, {"error": "insufficient_scope", "scope": "chat.write"}),
        (
            "level",
            401,
            {"error": "insufficient_user_authentication", "acr_values": "phr", "max_age": "300"},
        ),
        ("claims", 403, {"error": "insufficient_claims"}),
        ("without_proof", 401, {"error": "invalid_token"}),
        ("another_key", 401, {"error": "invalid_token"}),
    ],
)
def test_it_parses_our_challenge(seen, case, status, expected):
    assert (seen[case]["status"], seen[case]["retry"]) == (status, False)
    assert expected.items() <= challenge(seen[case]).items()


def test_the_missing_claims_are_in_the_body(seen):
    assert seen["claims"]["body"]["required_claims"] == REQUIRED
