"""Real nginx, from deploy/nginx."""

import shutil

import pytest
import yaml

from tests.support.beside import beside
from tests.support.inbound_checks import InboundChecks
from tests.support.process import need


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    nginx = need(shutil.which("nginx"), "nginx is not installed")
    with beside(tmp_path_factory.mktemp("nginx"), 8080) as made:
        made.start_gateway(made.shipped("nginx/chaingate.yaml"))
        config = made.shipped("nginx/nginx.conf", {"/run/nginx.pid": made.folder / "nginx.pid"})
        made.start([nginx, "-c", config, "-g", "daemon off;"], 8080)
        yield made


class TestInbound(InboundChecks):
    def test_every_claim_header_is_in_nginx_conf(self, site):
        routes = yaml.safe_load(site.config.read_text())["inbound"]["routes"]
        headers = [(name, "forged") for route in routes for name in route.get("claim_headers", ())]
        assert headers
        assert site.call("/health", None, headers).status == 200
        assert "forged" not in str(site.workload.seen[0])

    def test_the_check_is_not_for_callers(self, site):
        assert site.call("/_chaingate", site.token()).status == 404

    def test_the_gateways_own_fault_keeps_its_status_and_its_body(self, site):
        with site.changed(issuer="https://other.example"):
            answer = site.call("/", site.token(iss="https://other.example"))
        assert answer.problem == (503, "issuer_unavailable")
        assert "Retry-After" in answer.headers
