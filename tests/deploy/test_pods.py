"""The shipped examples as one cluster: their own commands, configs, users, mounts and probes."""

import json
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

from tests.deploy import guide
from tests.deploy.containers import NODE, Container, Network, programs
from tests.deploy.pods import WORKLOAD, Pod, get, project
from tests.deploy.tools import config_text, every, example, one, render, shipped
from tests.support.jose import Key
from tests.support.process import chaingate, events, wait_for

WIKI, STS, CHAT = Key(), Key(), Key()
SECRETS = {
    "wiki-key": {"key.pem": WIKI.pem()},
    "sts-signing": {"key.pem": STS.pem()},
    "chat-signing": {"key.pem": CHAT.pem()},
    "clients": {"wiki.json": json.dumps({"keys": [WIKI.jwk]})},
    "redis": {"password": "the-password-of-redis"},
}
# A replica that started before its issuer answers 503 until it has the keys.
CURL = ("curl", "--silent", "--show-error", "--fail", "--retry", "5")
MESSAGES = "https://api.chat.example/messages"
ANSWER = {"path": "/messages", "user": "wiki:wiki"}


def ingress(network, deployments):
    """HAProxy ends TLS, and follows each Ingress rule through its Service to the pods."""
    folder, backends = network.folder(), {}
    for pods in deployments:
        objects = pods[0].objects
        services = {each["metadata"]["name"]: each["spec"] for each in every(objects, "Service")}
        for rule in one(objects, "Ingress")["spec"]["rules"]:
            backend = rule["http"]["paths"][0]["backend"]["service"]
            ports = {p["name"]: p["targetPort"] for p in services[backend["name"]]["ports"]}
            port = ports[backend["port"]["name"]]
            backends[rule["host"]] = [f"{pod.host.address}:{port}" for pod in pods]
    network.names |= dict.fromkeys(backends, NODE)
    certificate = network.authority.issue_cert(*backends)
    certificate.private_key_and_cert_chain_pem.write_to_path(folder / "tls.pem")
    lines = ["global", "maxconn 200", "defaults", "mode http"]
    lines += [f"timeout {kind} 30s" for kind in ("connect", "client", "server")]
    lines += ["frontend all", f"bind {NODE}:443 ssl crt {folder}/tls.pem"]
    lines += ["use_backend %[req.hdr(host)]"]
    for name, addresses in backends.items():
        lines += [f"backend {name}", *(f"server s{n} {a}" for n, a in enumerate(addresses))]
    (folder / "haproxy.cfg").write_text("\n".join([*lines, ""]))
    network.spawn([*network.node.prefix(), "haproxy", "-db", "-f", folder / "haproxy.cfg"])


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Two replicas each of the wiki's token service and of the chat service's edge."""
    programs("curl", "haproxy", "nft", "redis-server")
    with ExitStack() as stack:
        network = Network(tmp_path_factory.mktemp("cluster"), stack)
        network.names |= {"redis": NODE, "chat": NODE}
        redis = ["redis-server", "--bind", NODE, "--save", "", "--dir", network.folder()]
        store = network.spawn(
            [*network.node.prefix(), *redis, "--requirepass", SECRETS["redis"]["password"]]
        )
        api = network.start(Container(network.node, WORKLOAD))
        deployments = [
            [Pod(network, shipped(name), SECRETS) for _ in range(2)]
            for name in ("token-service", "edge")
        ]
        ingress(network, deployments)
        for pods in deployments:
            for pod in pods:
                pod.start("chaingate")
                stack.callback(pod.processes["chaingate"].kill)  # Spares `shutdown.delay`.
            for pod in pods:
                pod.await_probe("chaingate", "startupProbe")
        wait_for(lambda: "Ready to accept" in store.log.read_text(), store, store.log)
        wait_for(lambda: get(network.node, NODE, 3000), api, api.log)
        network.edges = deployments[1]
        yield network


def answer(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def bearer():
    now = int(time.time())
    claims = {"iss": "https://sts.wiki.example", "aud": "https://api.wiki.example", "sub": "alice"}
    token = STS.sign({**claims, "iat": now, "exp": now + 300}, typ="at+jwt", kid=STS.jkt)
    return {"Authorization": f"Bearer {token}"}


def assert_guarded(pod, port):
    pod.start("wiki")
    pod.wait("wiki", lambda: get(pod.host, "127.0.0.1", 3000))
    assert pod.get(port, headers={"X-User": "alice"})[0] == 401
    status, body = pod.get(port, "/pages", bearer())
    assert (status, json.loads(body)) == (200, {"path": "/pages", "user": "alice"})


def test_the_charts_pods_are_unprivileged_and_pass_their_probes(cluster):
    for pod in cluster.edges:
        assert pod.probe("chaingate", "readinessProbe") == 200
        assert pod.probe("chaingate", "livenessProbe") == 200
        status = Path(f"/proc/{pod.processes['chaingate'].pid}/status").read_text()
        assert "Uid:\t18693\t18693" in status
        assert "CapEff:\t0000000000000000" in status
    metrics = next(s for s in every(pod.objects, "Service") if s["spec"].get("clusterIP"))
    (endpoint,) = one(pod.objects, "ServiceMonitor")["spec"]["endpoints"]
    (port,) = (p["port"] for p in metrics["spec"]["ports"] if p["name"] == endpoint["port"])
    assert b"chaingate_" in pod.get(port, endpoint["path"])[1]


def test_the_plain_manifests_chain_outbound_guard_inbound_and_reload(cluster):
    pod = Pod(cluster, shipped("plain"), SECRETS).initialize()
    assert answer(pod.run("wiki", *CURL, MESSAGES)) == ANSWER
    python = f"import urllib.request as r; print(r.urlopen('{MESSAGES}').read().decode())"
    assert answer(pod.run("wiki", "python", "-c", python)) == ANSWER
    assert "403" in pod.run("wiki", *CURL, "https://sts.wiki.example/").stderr
    assert pod.run("wiki", "ls", "/run", "/run/chaingate").stdout.split() == [
        *("/run:", "chaingate"),
        *("/run/chaingate:", "trust"),
    ]
    assert pod.get(8693) is None
    (port,) = one(pod.objects, "Service")["spec"]["ports"]
    assert_guarded(pod, port["targetPort"])

    changed = config_text(pod.objects).replace("issuers:", "scope: wiki.read\n      issuers:")
    project(pod.volumes["chaingate-config"], {"config.yaml": changed})
    pod.wait("chaingate", lambda: events(pod.processes["chaingate"].log, "reloaded"))
    assert pod.get(port["targetPort"], "/pages", bearer())[0] == 403


def test_the_guide_takes_a_running_deployment_to_a_working_sidecar(cluster, tmp_path):
    (tmp_path / "config.yaml").write_text(guide.BLOCKS["config.yaml"])
    chaingate(*guide.command("chaingate check")[1:], cwd=tmp_path, check=True)
    deployment, service = (guide.patched(tmp_path, each) for each in guide.before())
    pod = Pod(cluster, [deployment, guide.created(tmp_path, "configmap")], SECRETS).initialize()
    traced, called = (
        pod.run(name, *guide.command(f"kubectl exec deployment/wiki -c {name} --")[6:])
        for name in ("chaingate", "wiki")
    )
    assert traced.returncode == 0, traced.stdout + traced.stderr
    assert answer(called) == ANSWER
    assert_guarded(pod, service["spec"]["ports"][0]["targetPort"])


def test_a_workload_calls_the_base_url_that_it_is_given(cluster):
    values = example("sidecar")
    values["sidecar"]["intercept"] = "none"
    del values["config"]["outbound"]["routes"][0]["match"]
    pod = Pod(cluster, render({"chaingate": values}, "example"), SECRETS).initialize()
    call = f'{" ".join(CURL)} "$CHAINGATE_URL/messages"'
    assert answer(pod.run("wiki", "sh", "-c", call)) == ANSWER


def test_the_guides_edge_guards_a_service(cluster):
    cluster.names["wiki"] = NODE
    values = guide.block("Values of an edge gateway") | {"image": {"repository": "chaingate"}}
    pod = Pod(cluster, render(values), SECRETS)
    pod.start("chaingate")
    cluster.stack.callback(pod.processes["chaingate"].kill)
    pod.await_probe("chaingate", "startupProbe")
    assert pod.get(8694)[0] == 401
    assert json.loads(pod.get(8694, "/pages", bearer())[1]) == {"path": "/pages", "user": "alice"}


def test_a_job_calls_through_its_sidecar_which_then_lets_it_finish(cluster):
    pod = Pod(cluster, shipped("example"), SECRETS, "Job").initialize()
    assert answer(pod.run("report")) == ANSWER
    by_base_url = f'{" ".join(CURL)} -H "Host: api.chat.example" "$CHAINGATE_URL/messages"'
    assert answer(pod.run("report", "sh", "-c", by_base_url)) == ANSWER
    pod.processes["chaingate"].terminate()
    assert pod.processes["chaingate"].wait(30) == 0


def test_transparent_interception_needs_no_proxy_and_closes_the_workloads_port(cluster):
    pod = Pod(cluster, shipped("sidecar"), SECRETS).initialize()
    assert "proxy" not in pod.run("wiki", "env").stdout.lower()
    assert answer(pod.run("wiki", *CURL, MESSAGES)) == ANSWER
    assert_guarded(pod, 8694)
    assert pod.get(3000) is None


def test_ports_can_be_closed_without_taking_the_workloads_calls(cluster):
    values = example("sidecar") | {"sidecar": {"intercept": "none", "closePorts": True}}
    values["networkPolicy"]["enabled"] = False
    pod = Pod(cluster, render({"chaingate": values}, "example"), SECRETS).initialize()
    assert_guarded(pod, 8694)
    assert pod.get(3000) is None
    assert "401" in pod.run("wiki", *CURL, MESSAGES).stderr


def test_an_edge_pod_is_ready_without_its_issuer_and_drains_within_its_grace(cluster):
    pod = Pod(cluster, shipped("minimal"), SECRETS)
    pod.start("chaingate")
    pod.await_probe("chaingate", "startupProbe")
    pod.processes["chaingate"].terminate()
    pod.wait("chaingate", lambda: pod.probe("chaingate", "readinessProbe") == 503)
    assert pod.get(8694)[0] == 401  # Still served, while endpoints catch up.
    assert pod.processes["chaingate"].wait(pod.spec["terminationGracePeriodSeconds"]) == 0
