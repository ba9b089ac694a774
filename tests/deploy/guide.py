"""The examples and the commands of docs/kubernetes.md."""

import copy
import json
import re
import shlex
import shutil

import yaml

from tests.deploy.tools import one, shipped
from tests.support import netns
from tests.support.process import ROOT, need

GUIDE = (ROOT / "docs/kubernetes.md").read_text()
BLOCKS = dict(re.findall(r"```yaml\n# ([^\n]+)\n(.*?)```", GUIDE, re.DOTALL))


def block(title):
    return yaml.safe_load(BLOCKS[title])


def command(start):
    (line,) = (line for line in GUIDE.splitlines() if line.startswith(start))
    return shlex.split(line, comments=True)


def kubectl(folder, *arguments):
    """The real one, on a host with no network, so that it can reach no one's cluster."""
    need(shutil.which("kubectl"), "kubectl is not installed")
    with netns.host() as host:
        alone = ["env", "--unset=KUBECONFIG", f"--chdir={folder}", f"HOME={folder}"]
        return json.loads(host.run(*alone, "kubectl", *arguments, "--output=json").stdout)


def created(folder, what):
    return kubectl(folder, *command(f"kubectl create {what} ")[1:], "--dry-run=client")


def patched(folder, target):
    (folder / "target.json").write_text(json.dumps(target))
    _, _, _, name, *options = command(f"kubectl patch {target['kind'].lower()} ")
    assert name == target["metadata"]["name"]
    options = [ROOT / each if each.startswith("deploy/") else each for each in options]
    return kubectl(folder, "patch", "--local", "--filename=target.json", *options)


def before():
    """The wiki's Deployment and Service, as they are when the guide begins."""
    deployment, service = (
        one(copy.deepcopy(shipped("plain")), k) for k in ("Deployment", "Service")
    )
    pod = deployment["spec"]["template"]
    (workload,) = pod["spec"]["containers"]
    del workload["volumeMounts"]
    workload["env"] = [{"name": "THEME", "value": "dark"}]
    pod["spec"] = {"containers": [workload]}
    service["spec"]["ports"][0]["targetPort"] = 3000
    return deployment, service
