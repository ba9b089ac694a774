"""The kernel's rules for transparent interception, for IPv4 and IPv6 alike."""

from collections.abc import Iterable

from gateway.config import Config
from gateway.proxy.dialer import LOOPBACK, parse_url
from gateway.proxy.intercept import WEB_PORTS

# Declaring the table before deleting it lets the rules be installed any number of times.
_TABLE = """\
table inet chaingate
delete table inet chaingate
table inet chaingate {{
{chains}}}
"""
_REDIRECT = """\
  chain outbound {{
    type nat hook output priority -100; policy accept;
    meta skuid {uid} return
    fib daddr type local return
    tcp dport {{ {ports} }} redirect to :{port}
  }}
"""
_CLOSE = """\
  chain inbound {{
    type filter hook input priority 0; policy accept;
    iifname != "lo" tcp dport {{ {ports} }} reject with tcp reset
  }}
"""


def ruleset(config: Config, uid: int) -> str | None:
    chains = ""
    outbound = config.outbound
    if outbound and outbound.intercept and (port := outbound.intercept.transparent_port):
        named = [route.match.host or "" for route in outbound.routes] + [*outbound.intercept.tunnel]
        ports = {
            int(last)
            for name in named
            if ":" in name and (last := name.rpartition(":")[2]).isdigit()
        }
        upstreams = [parse_url(route.upstream) for route in outbound.routes if route.match.host]
        ports |= {*WEB_PORTS, *(url.port for url in upstreams if url.port)}
        chains += _REDIRECT.format(uid=uid, ports=_listed(ports), port=port)
    routes = config.inbound.routes if config.inbound else ()
    workloads = [parse_url(route.upstream) for route in routes if route.upstream]
    if closed := {
        url.port for url in workloads if url.port and LOOPBACK.fullmatch(str(url.raw_host))
    }:
        chains += _CLOSE.format(ports=_listed(closed))
    return _TABLE.format(chains=chains) if chains else None


def _listed(ports: Iterable[int]) -> str:
    return ", ".join(map(str, sorted(ports)))
