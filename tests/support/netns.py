"""Hosts of a test's own: network namespaces with no way to the machine's network.

    with host({"api.example": ["192.0.2.2"]}) as pod, host() as other:
        link(pod, other)
        pod.run("curl", "http://api.example/", uid=1000)
        running([*pod.prefix(1337), "server"], log)
        with other.entered():
            socket.create_server(("::", 80), family=socket.AF_INET6)

A namespace has no name. A process holds it, and ends when the test's process does.
"""

import ctypes
import os
import shutil
import subprocess
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.process import need

_CLONE_NEWNET = 0x40000000
_UNSHARE = ["unshare", "--net", "--mount", "--propagation", "private"]
# These mounts are the namespace's alone.
_HOLD = """set -e
for name in hosts resolv.conf; do mount --bind "$0/$name" "/etc/$name"; done
ip link set lo up
echo ready
exec cat"""


@cache
def _possible():
    tools = all(map(shutil.which, ("unshare", "nsenter", "setpriv", "ip")))
    return tools and subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0


def _setns(file):
    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), _CLONE_NEWNET):
        raise OSError(ctypes.get_errno(), "setns")


class Host:
    def __init__(self, pid):
        self.pid = pid

    def prefix(self, uid=0):
        """What goes before a command to run it here.

        A user other than root may still read any file, since the checkout and its interpreter may
        be in root's home. It writes only where that user may.
        """
        enter = ["nsenter", f"--target={self.pid}", "--net", "--mount", f"--wd={Path.cwd()}"]
        user = ["setpriv", f"--reuid={uid}", f"--regid={uid}", "--clear-groups"]
        read = ["--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
        return [*enter, *user, *read] if uid else enter

    def run(self, *command, uid=0, check=True, **options):
        command = [*self.prefix(uid), *map(str, command)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60, **options)
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    @contextmanager
    def entered(self):
        """Sockets that this thread makes meanwhile are this host's. Names are not: use numbers."""
        with open("/proc/thread-self/ns/net") as home, open(f"/proc/{self.pid}/ns/net") as here:
            _setns(here)
            try:
                yield
            finally:
                _setns(home)


@contextmanager
def host(names=None):
    """A host with loopback only. `names` gives each name's addresses, and no other resolves."""
    need(_possible(), "network namespaces need Linux, root, util-linux and iproute2")
    names = {"localhost": ["127.0.0.1", "::1"], **(names or {})}
    with TemporaryDirectory() as folder:
        lines = [f"{address} {name}\n" for name in names for address in names[name]]
        Path(folder, "hosts").write_text("".join(lines))
        Path(folder, "resolv.conf").write_text("nameserver 127.0.0.1\n")
        command = [*_UNSHARE, "sh", "-c", _HOLD, folder]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            assert holder.stdout.readline() == b"ready\n"
            assert not os.path.samefile(f"/proc/{holder.pid}/ns/net", "/proc/self/ns/net")
            yield Host(holder.pid)


def link(first, second):
    """Join two hosts, as 192.0.2.1 and 2001:db8::1, and as 192.0.2.2 and 2001:db8::2."""
    first.run("ip", "link", "add", "eth0", "type", "veth", "peer", "eth0", "netns", second.pid)
    for n, each in enumerate((first, second), 1):
        script = f"""address add 192.0.2.{n}/24 dev eth0
            address add 2001:db8::{n}/64 dev eth0 nodad
            link set eth0 up"""
        each.run("ip", "-batch", "-", input=script)
