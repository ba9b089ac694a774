"""Clients that know nothing of the gateway: only their environment sends them to it."""

import os
import shutil
import sys

from tests.support import outside
from tests.support.process import need

CLIENTS = ("curl", "urllib", "requests", "node-fetch", "node-get")
_PYTHON = {
    "urllib": """import sys, urllib.request as r
request = r.Request(sys.argv[1], headers={"Authorization": sys.argv[2]})
print(r.urlopen(request, timeout=30).read().decode())""",
    "requests": """import sys, requests
answer = requests.get(sys.argv[1], headers={"Authorization": sys.argv[2]}, timeout=30)
answer.raise_for_status()
print(answer.text)""",
}
_NODE = {
    "node-fetch": """const [, url, authorization] = process.argv;
fetch(url, {headers: {authorization}}).then(async (answer) => {
  if (!answer.ok) throw new Error(`status ${answer.status}`);
  console.log(await answer.text());
})""",
    "node-get": """const [, url, authorization] = process.argv;
require(url.split(":")[0]).get(url, {headers: {authorization}}, (answer) => {
  if (answer.statusCode !== 200) throw new Error(`status ${answer.statusCode}`);
  answer.pipe(process.stdout);
})""",
}


def curl():
    return need(shutil.which("curl"), "curl is not installed")


def command(client, url, token):
    """It prints the body of a 200, and fails on anything else."""
    header = f"Bearer {token}"
    if client in _PYTHON:
        return [sys.executable, "-c", _PYTHON[client], url, header]
    if client in _NODE:
        return [str(outside.node()), "-e", _NODE[client], url, header]
    return [curl(), "-q", "-fsSg", "-m", "30", "-H", f"Authorization: {header}", url]


def environment(trust_dir=None, proxy=None):
    """What docs/interception.md tells a workload to set, and nothing of this machine's."""
    found = {"PATH": os.environ["PATH"]}
    if trust_dir:
        bundles = ("SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE")
        found |= dict.fromkeys(bundles, f"{trust_dir}/bundle.pem")
        found["NODE_EXTRA_CA_CERTS"] = f"{trust_dir}/ca.pem"
    if proxy:
        found |= dict.fromkeys(("HTTPS_PROXY", "HTTP_PROXY", "http_proxy"), proxy)
        found["NODE_USE_ENV_PROXY"] = "1"
    return found
