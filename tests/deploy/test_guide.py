"""The guide's examples are the shipped files, or render. test_pods.py follows its steps."""

import base64
import json

import pytest
import yaml

from gateway.config import load
from gateway.config.files import Files
from tests.deploy.guide import BLOCKS, before, block, command, created, patched
from tests.deploy.tools import CHART, config_text, one, pod_spec, render, shipped
from tests.support.process import ROOT, chaingate


def loaded(folder, objects):
    (path := folder / "config.yaml").write_text(config_text(objects))
    return load(path, Files(folder, skip=True)).config


def in_your_chart():
    """The guide's values, with its config in their gap."""
    values = block("In your values")
    values["chaingate"]["config"] = block("config.yaml")
    return render(values, "example")


def test_the_config_and_the_patch_are_those_of_the_plain_manifests():
    assert block("config.yaml") == yaml.safe_load(config_text(shipped("plain")))
    whole = pod_spec(shipped("plain"))
    workload = {key: whole["containers"][0][key] for key in ("name", "env", "volumeMounts")}
    patch = yaml.safe_load((ROOT / "deploy/kubernetes/sidecar.patch").read_text())
    assert patch == {"spec": {"template": {"spec": whole | {"containers": [workload]}}}}


def test_the_patch_keeps_what_the_pod_had_and_puts_the_sidecar_first(tmp_path):
    deployment, _ = before()
    pod_spec([deployment])["initContainers"] = [{"name": "migrate", "image": "wiki:1.0"}]
    spec = pod_spec([patched(tmp_path, deployment)])
    assert [each["name"] for each in spec["initContainers"]] == ["chaingate", "migrate"]
    (workload,) = spec["containers"]
    assert {"THEME", "HTTPS_PROXY"} <= {each["name"] for each in workload["env"]}


def test_the_lines_for_your_chart_are_those_of_the_example_chart():
    example = ROOT / "helm/example"
    assert (
        block("In your Chart.yaml").items()
        <= yaml.safe_load((example / "Chart.yaml").read_text()).items()
    )
    lines = BLOCKS["In your pod's spec"].splitlines()
    deployment, job = (
        (example / f"templates/{kind}.yaml").read_text().splitlines()
        for kind in ("deployment", "job")
    )
    assert set(lines) <= set(deployment)
    assert {line for line in lines if "{{" in line} <= set(job)


def test_the_chart_gives_the_workload_what_the_plain_manifests_do(tmp_path):
    by_chart, plain = in_your_chart(), shipped("plain")
    variables = [
        {each["name"]: each["value"] for each in pod_spec(objects)["containers"][0]["env"]}
        for objects in (by_chart, plain)
    ]
    assert variables[0] == variables[1] | {"CHAINGATE_URL": "http://127.0.0.1:8693"}
    assert loaded(tmp_path, by_chart).inbound.listen.port == 8694


def test_the_edge_renders_and_its_policy_admits_its_pods(tmp_path):
    objects = render(block("Values of an edge gateway"), name="edge")
    assert command("helm upgrade --install edge")[4] == str(CHART.relative_to(ROOT))
    (rule,) = one(objects, "Ingress")["spec"]["rules"]
    assert loaded(tmp_path, objects).inbound.public_url == f"https://{rule['host']}"
    (peer,) = block("Only the edge reaches the wiki")["spec"]["ingress"][0]["from"]
    assert peer["podSelector"] == one(objects, "Deployment")["spec"]["selector"]


@pytest.mark.parametrize(
    ("name", "secret"),
    [("plain", "wiki-key"), ("token-service", "sts-signing"), ("token-service", "clients")],
)
def test_the_secrets_hold_the_files_that_the_configs_name(tmp_path, name, secret):
    public = chaingate(*command("chaingate keygen key.pem")[1:3], cwd=tmp_path).stdout
    (tmp_path / "wiki.json").write_text(public)
    chaingate(*command("chaingate keygen signing.pem")[1:], cwd=tmp_path, check=True)
    ((key, value),) = created(tmp_path, f"secret generic {secret}")["data"].items()
    assert f"/run/secrets/{secret}/{key}" in config_text(shipped(name))
    text = base64.b64decode(value).decode()
    assert "PRIVATE KEY" in text if key == "key.pem" else json.loads(text)["keys"]
