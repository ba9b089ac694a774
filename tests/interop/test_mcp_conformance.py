"""The ID-JAG scenario of the Model Context Protocol's conformance suite."""

import json
import shlex
import sys

from tests.interop.stage import ENVIRONMENT
from tests.support import netns, outside
from tests.support.process import ROOT


def test_the_cross_app_access_scenario_passes_with_a_client_that_knows_no_oauth(tmp_path):
    suite = [outside.node(), outside.mcp_conformance()]
    outside.sdks_python()
    client = [sys.executable, "-m", "tests.interop.drivers.conformance_client", str(tmp_path)]
    options = ["--scenario", "auth/cross-app-access-complete-flow", "--timeout", "50000"]
    options += ["--command", shlex.join(client), "--output-dir", tmp_path]

    # The suite listens on all interfaces, so it gets a host that has only loopback.
    with netns.host() as host:
        host.run(*suite, "client", *options, env=ENVIRONMENT | {"PYTHONPATH": str(ROOT)})

    (found,) = tmp_path.rglob("checks.json")
    checks = {(check["id"], check["status"]) for check in json.loads(found.read_text())}
    assert {status for _, status in checks} == {"SUCCESS", "INFO"}
    for name in ("complete-flow-token-exchange", "complete-flow-jwt-bearer", "valid-bearer-token"):
        assert (name, "SUCCESS") in checks
    assert json.loads(found.with_name("stdout.txt").read_text()) == {"test-tool": "test"}
