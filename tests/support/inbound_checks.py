"""What must hold behind any proxy that asks the gateway. A subclass's module gives `site`."""

import time

import pytest

from tests.support.jose import Key
from tests.support.peers import challenge
from tests.support.setups import AUDIENCE

METADATA = "/.well-known/oauth-protected-resource"
FORGED = [
    ("X-User", "forged"),
    ("x-user", "forged"),
    ("X_User", "forged"),
    ("X.User", "forged"),
    ("X-Groups", "forged"),
    ("Txn-Token", "forged"),
    ("DPoP", "forged"),
    ("X-Original-URL", "/forged"),
    ("X-Forwarded-Host", "forged"),
    ("Forwarded", "for=forged"),
    ("Client-Cert", ":forged:"),
    ("Connection", "X-Email"),
]


class InboundChecks:
    @pytest.fixture(autouse=True)
    def _nothing_seen_yet(self, site):
        site.workload.seen.clear()

    def test_a_good_call_arrives_whole_with_its_identity_and_no_token(self, site):
        token, upload = site.token(groups=["a", "b"]), b"x" * 8000
        answer = site.call("/q/%2F//x?t=a%2Fb", token, method="POST", body=upload)
        assert (answer.status, answer.json) == (200, {"ok": True})
        (seen,) = site.workload.seen
        assert (seen.method, seen.target, seen.body) == ("POST", "/q/%2F//x?t=a%2Fb", upload)
        assert seen.headers["Host"] == "api.wiki.example"
        identity = [seen.headers[name] for name in ("X-User", "X-Email", "X-Groups")]
        assert identity == ["alice", "alice@acme.example", '["a","b"]']
        assert token not in str(seen)
        assert "Date" not in seen.headers
        assert "X-User" not in answer.headers

    def test_a_large_token_and_claim(self, site):
        assert site.call("/", site.token(groups="g" * 12000)).status == 200
        assert site.workload.seen[0].headers["X-Groups"] == "g" * 12000

    @pytest.mark.parametrize("claims", [{}, {"groups": ""}])
    def test_forged_headers_are_removed(self, site, claims):
        assert site.call("/", site.token(**claims), FORGED).status == 200
        assert site.call("/health", None, FORGED).status == 200
        guarded, public = site.workload.seen
        assert guarded.headers.getall("X-User") == ["alice"]
        assert guarded.headers["X-Email"] == "alice@acme.example"
        assert "forged" not in f"{guarded} {public}"

    @pytest.mark.parametrize("method", ["GET", "HEAD", "POST"])
    def test_no_token_gets_a_challenge_that_leads_to_the_metadata(self, site, method):
        answer = site.call("/page.html", method=method, body=b"x" if method == "POST" else None)
        (offered,) = answer.headers.getall("WWW-Authenticate")
        assert (answer.status, answer.body) == (401, b"")
        assert offered.startswith("Bearer ")
        assert f'resource_metadata="{AUDIENCE}{METADATA}"' in offered
        assert site.call(METADATA).json["authorization_servers"] == ["https://idp.acme.example"]
        assert not site.workload.seen

    @pytest.mark.parametrize(
        ("claims", "status", "members"),
        [
            ({"exp": 1}, 401, {"error": "invalid_token"}),
            ({"scope": "other"}, 403, {"error": "insufficient_scope", "scope": "wiki.read"}),
            ({"email": None}, 403, {"error": "insufficient_claims", "required_claims": ["email"]}),
        ],
    )
    def test_a_refusal_keeps_its_challenge_and_its_body(self, site, claims, status, members):
        answer = site.call("/page.html", site.token(**claims), method="PUT", body=b"x")
        assert answer.status == status
        assert members.items() <= answer.json.items()
        (offered,) = answer.headers.getall("WWW-Authenticate")
        assert f'error="{members["error"]}"' in offered
        assert answer.headers.getall("Content-Type") == ["application/json"]
        assert answer.headers["Cache-Control"] == "no-store"
        assert not site.workload.seen

    def test_dpop_with_a_nonce(self, site):
        key = Key()
        token = site.token(cnf={"jkt": key.jkt})

        def call(proof):
            headers = [("Authorization", f"DPoP {token}"), ("DPoP", proof)]
            return site.call("/a%20b?c", None, headers, "DELETE")

        def proof(method="DELETE", **claims):
            return key.proof(method, f"{AUDIENCE}/a%20b", time.time(), token, **claims)

        challenged = call(proof())
        assert (challenged.status, challenged.json["error"]) == (401, "use_dpop_nonce")
        (nonce,) = challenged.headers.getall("DPoP-Nonce")
        passed = call(good := proof(nonce=nonce))
        assert passed.status == 200
        assert len(passed.headers.getall("DPoP-Nonce")) == 1
        for bad in (good, proof("GET", nonce=nonce)):
            assert call(bad).json["error"] == "invalid_dpop_proof"
        (seen,) = site.workload.seen
        assert "dpop" not in str(seen).lower()

    @pytest.mark.parametrize("path", ["/health/../x", "/health/%2e%2e/x", "//health"])
    def test_a_path_that_reads_two_ways_is_refused(self, site, path):
        assert site.call(path).problem == (400, "ambiguous_path")
        assert not site.workload.seen

    @pytest.mark.parametrize(
        "path", [f"{METADATA}/../../ext_authz/health", f"/ext_authz/health/../..{METADATA}"]
    )
    def test_the_metadatas_route_leads_to_nothing_else(self, site, path):
        assert site.call(path).status in (400, 404)
        assert not site.workload.seen

    @pytest.mark.parametrize("status", [401, 403, 500])
    def test_the_workloads_own_refusal_is_left_alone(self, site, status):
        site.workload.script.append(challenge(status, "Basic", mine=True))
        answer = site.call("/", site.token())
        assert (answer.status, answer.json) == (status, {"mine": True})

    def test_a_route_may_forward_the_token_and_let_pages_read_refusals(self, site):
        origin, token = ("Origin", "https://app.example"), site.token()
        with site.changed(forward_token=True, cors_origins=[origin[1]]):
            assert site.call("/", token).status == 200
            preflight = [origin, ("Access-Control-Request-Method", "PUT")]
            assert site.call("/", None, preflight, "OPTIONS").status == 200
            refusals = [site.call("/", bad, [origin]) for bad in (None, site.token(email=None))]
        assert [seen.token for seen in site.workload.seen] == [token, ""]
        for answer in refusals:
            assert answer.headers["Access-Control-Allow-Origin"] == origin[1]
            assert "WWW-Authenticate" in answer.headers["Access-Control-Expose-Headers"]

    def test_nothing_passes_while_the_gateway_is_down(self, site):
        with site.gateway_down():
            assert site.call("/", site.token()).status == 503
            assert site.call("/health").status == 503
        assert not site.workload.seen
        assert site.call("/", site.token()).status == 200
