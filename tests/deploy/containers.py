"""As near to containers as a machine with no engine gets.

A container is a process in a network namespace, with a read-only root of its own, its mounts, its
user and its capabilities. This machine's /usr and this environment stand in for the image.
"""

import os
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import mkdtemp

import trustme

from tests.deploy.tools import image_setting
from tests.support import netns
from tests.support.process import ROOT, need, running

NODE = "192.0.2.1"
_SYSTEM = ("/usr", "/bin", "/sbin", "/lib", "/lib64")
_IMAGE = (sys.base_prefix, sys.prefix, ROOT / "gateway", "/dev/null", "/dev/urandom")
_ETC = ("ld.so.cache", "ssl/openssl.cnf", "protocols", "services")


@dataclass
class Container:
    host: netns.Host
    command: list
    user: str = image_setting("USER")
    capabilities: list = field(default_factory=list)
    env: dict = field(default_factory=dict)
    mounts: list = field(default_factory=list)
    """Each is the source, the path inside, and whether it is read-only."""


class Network:
    """Hosts on one bridge, which leads nowhere else. `authority` stands in for the public CAs."""

    def __init__(self, folder, stack):
        self.stack = stack
        self.names = {"localhost": "127.0.0.1"}
        self.authority = trustme.CA()
        self.node = stack.enter_context(netns.host())
        self._folder = folder
        self._hosts = 1
        bridge = f"link add lan type bridge\naddress add {NODE}/24 dev lan\nlink set lan up"
        self.node.run("ip", "-batch", "-", input=bridge)

    def folder(self, mode=0o755):
        made = Path(mkdtemp(dir=self._folder))
        made.chmod(mode)
        return made

    def host(self):
        host = self.stack.enter_context(netns.host())
        self._hosts += 1
        host.address, port = f"192.0.2.{self._hosts}", f"port{self._hosts}"
        outside = f"""link add {port} type veth peer eth0 netns {host.pid}
            link set {port} master lan up"""
        self.node.run("ip", "-batch", "-", input=outside)
        inside = f"address add {host.address}/24 dev eth0\nlink set eth0 up"
        host.run("ip", "-batch", "-", input=inside)
        return host

    def start(self, container):
        return self.spawn(self._command(container))

    def spawn(self, command):
        log = self.folder() / "log"
        process = self.stack.enter_context(running(command, log))
        process.log = log
        return process

    def run(self, container):
        command = self._command(container)
        return subprocess.run(command, capture_output=True, text=True, timeout=90)

    def _command(self, container):
        """The mounts are in a namespace of the process's own, and end with it."""
        root = self._root()
        image = [path for path in (*_SYSTEM, *_IMAGE) if os.path.exists(path)]
        steps = [["mount", "--bind", root, root]]
        for source, path, read_only in [*((p, p, True) for p in image), *container.mounts]:
            target = root / str(path).lstrip("/")
            target.parent.mkdir(parents=True, exist_ok=True)
            target.mkdir(exist_ok=True) if os.path.isdir(source) else target.touch()
            steps.append(["mount", "--bind", "-o", "ro" if read_only else "rw", source, target])
        steps.append(["mount", "-o", "remount,bind,ro", root])
        uid, _, gid = container.user.partition(":")
        kept = ",".join(["-all", *(f"+{name.lower()}" for name in container.capabilities)])
        user = [f"--reuid={uid}", f"--regid={gid or 0}", "--clear-groups", "--no-new-privs"]
        env = {"PATH": f"{sys.prefix}/bin:/usr/sbin:/usr/bin", **container.env}
        enter = ["chroot", root, "setpriv", *user, f"--bounding-set={kept}", "--inh-caps=-all"]
        variables = [f"{name}={value}" for name, value in env.items()]
        steps.append(["exec", *enter, "env", "-i", *variables, *container.command])
        script = "\n".join(shlex.join(map(str, step)) for step in steps)
        private = ["unshare", "--mount", "--propagation", "private"]
        return [*container.host.prefix(), *private, "sh", "-ec", script]

    def _root(self):
        root = self.folder()
        (root / "etc/ssl/certs").mkdir(parents=True)
        self.authority.cert_pem.write_to_path(root / "etc/ssl/certs/ca-certificates.crt")
        (root / "etc/hosts").write_text("".join(f"{a} {n}\n" for n, a in self.names.items()))
        (root / "etc/nsswitch.conf").write_text("hosts: files\n")
        for name in _ETC:
            if os.path.exists(f"/etc/{name}"):
                shutil.copy(f"/etc/{name}", root / "etc" / name)
        return root


def programs(*names):
    for name in names:
        need(shutil.which(name), f"{name} is not installed")
