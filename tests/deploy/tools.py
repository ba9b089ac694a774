"""Real Helm, kubernetes-validate and hadolint, and the files that they are run on."""

import json
import shutil
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import yaml

from tests.support import outside
from tests.support.process import ROOT

CHART = ROOT / "helm/chaingate"
CI = sorted(path.name.removesuffix("-values.yaml") for path in CHART.glob("ci/*-values.yaml"))

# The SDK is Helm's own Go code. This does what `helm dependency build` and `helm template` do.
_HELM = """
import json, sys
import helm_python as helm

action, path, name, values = json.load(sys.stdin)
try:
    helm.dependency_build(path) if helm.dependency_list(path) else None
    if action == "lint":
        answer = helm.lint(path, values, strict=True, kube_version="v1.29.0")
    else:
        with helm.Chart.load(path) as chart:
            chart.validate_schema(values)
            answer = chart.render(values, name=name)
except helm.HelmError as error:
    answer = {"refused": str(error)}
json.dump(answer, sys.stdout)
"""


class Refused(Exception):
    pass


def tool(name, *arguments, **options):
    command = [outside.installed("ops", f"bin/{name}"), *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=100, **options)


def helm(action, values, chart="chaingate", name="wiki"):
    with TemporaryDirectory() as folder:
        built = shutil.ignore_patterns("charts", "Chart.lock")
        charts = shutil.copytree(ROOT / "helm", Path(folder, "helm"), ignore=built)
        request = json.dumps([action, str(charts / chart), name, values])
        done = tool("python", "-c", _HELM, input=request, env={"HOME": folder})
    assert done.returncode == 0, done.stderr
    answer = json.loads(done.stdout)
    if "refused" in answer:
        raise Refused(answer["refused"])
    return answer


def render(values, chart="chaingate", name="wiki"):
    files = helm("render", values, chart, name)
    return documents(text for path, text in files.items() if path.endswith(".yaml"))


def documents(texts):
    return [each for text in texts for each in yaml.safe_load_all(text) if each]


def example(name):
    return yaml.safe_load((CHART / f"ci/{name}-values.yaml").read_text())


@cache
def shipped(name):
    """The objects of a `ci/` example, of the example chart, or of the plain manifests."""
    if name == "plain":
        return documents(path.read_text() for path in ROOT.glob("deploy/kubernetes/*.yaml"))
    if name == "example":
        return render({}, "example")
    if "sidecar" in (values := example(name)):
        return render({"chaingate": values}, "example")
    return render(values, name=name)


SHIPPED = [*CI, "example", "plain"]


def every(objects, kind):
    return [each for each in objects if each["kind"] == kind]


def one(objects, kind):
    (found,) = every(objects, kind)
    return found


def pod_spec(objects, kind="Deployment"):
    return one(objects, kind)["spec"]["template"]["spec"]


def config_text(objects):
    return one(objects, "ConfigMap")["data"]["config.yaml"]


def image_setting(instruction):
    """From the Dockerfile's last stage."""
    stage = (ROOT / "deploy/Dockerfile").read_text().rpartition("\nFROM ")[2]
    (value,) = (
        line.partition(" ")[2] for line in stage.splitlines() if line.startswith(f"{instruction} ")
    )
    return json.loads(value) if value.startswith("[") else value
