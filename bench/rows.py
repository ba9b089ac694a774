"""What is measured, and each target."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

from bench.ecdsa import Ecdsa
from bench.findings import Finding, Samples, added_ratios, bend, cpu_ratios
from bench.lab import Lab
from bench.load import Sample

# Twice what either cache holds, and in a circle: each token is forgotten before its next turn.
_UNCACHED = 20_000


class Measurable(Protocol):
    def warm(self, seconds: float) -> None: ...
    def round(self, seconds: float) -> Sample: ...


@dataclass
class Row:
    title: str
    cases: Callable[[Lab], Mapping[str, Measurable]]
    """The first is the one that `--hold` keeps under load, unless another is named."""
    judge: Callable[[Samples], list[Finding]]
    peers: tuple[str, ...] = ()


def _versus(work: str, samples: Samples, peer: str, at_least: float | None = None) -> Finding:
    ratios = cpu_ratios(samples[peer], samples["chaingate"])
    return Finding(work, f"Requests per CPU second, over {peer}'s", ratios, at_least)


def _memory(work: str, samples: Samples) -> Finding:
    ratio = samples["chaingate"][-1].megabytes / samples["Envoy"][-1].megabytes
    return Finding(work, "Resident memory after load, over Envoy's", [ratio], at_most=1.2)


def _inbound() -> Row:
    work, proxies = "Inbound, a cached RS256 token", ("chaingate", "Envoy", "HAProxy", "nginx")
    return Row(
        work,
        lambda lab: {name: lab.inbound(name, cached=True, paced=True) for name in proxies},
        lambda samples: [
            _versus(work, samples, "Envoy", 1.0),
            _versus(f"{work} (stretch)", samples, "Envoy", 1.25),
            _versus(f"{work} (stretch)", samples, "HAProxy", 1.0),
            _versus(work, samples, "nginx"),
            _memory(work, samples),
        ],
        ("envoy", "haproxy"),
    )


def _new_token() -> Row:
    work, proxies = "Inbound, a new token each time", ("chaingate", "Envoy", "HAProxy")
    return Row(
        work,
        lambda lab: {n: lab.inbound(n, _UNCACHED, cached=False, paced=True) for n in proxies},
        lambda samples: [
            _versus(work, samples, "Envoy", 0.8),
            _versus(work, samples, "HAProxy"),
            _memory(work, samples),
        ],
        ("envoy", "haproxy"),
    )


def _outbound() -> Row:
    work = "Outbound, a cached token"

    def judge(samples: Samples) -> list[Finding]:
        ratios = cpu_ratios(samples["outbound"], samples["inbound"])
        return [Finding(work, "CPU per request, over inbound's", ratios, at_most=1.1)]

    return Row(
        work,
        lambda lab: {
            "outbound": lab.outbound(paced=True),
            "inbound": lab.inbound("chaingate", cached=True, paced=True),
        },
        judge,
    )


def _dpop(work: str, verify: bool) -> Row:
    def cases(lab: Lab) -> dict[str, Measurable]:
        return {
            "DPoP": lab.inbound_dpop() if verify else lab.outbound(dpop=True),
            "Bearer": lab.inbound("chaingate", cached=True) if verify else lab.outbound(),
            "bare ECDSA": Ecdsa(lab.stage.proxy_core, verify),
        }

    def judge(samples: Samples) -> list[Finding]:
        ratios = added_ratios(samples["DPoP"], samples["Bearer"], samples["bare ECDSA"])
        return [Finding(work, "CPU added, over the bare ECDSA operation", ratios, at_most=2)]

    return Row(work, cases, judge)


def _txn() -> Row:
    work = "Outbound, a new Txn-Token each time"

    def judge(samples: Samples) -> list[Finding]:
        ratios = cpu_ratios(samples["both legs"], samples["cached"])
        return [Finding(work, "CPU per request, over a cached call's", ratios, at_most=10)]

    return Row(
        work,
        lambda lab: {"both legs": lab.transactions(False), "cached": lab.transactions(True)},
        judge,
    )


def _token_service() -> Row:
    steps, peers = ("issue", "redeem"), ("authgent", "authgent, public client")

    def cases(lab: Lab) -> dict[str, Measurable]:
        pairs = [lab.token_service(), lab.authgent(public=False), lab.authgent(public=True)]
        return {
            f"{step}: {server}": pair[index]
            for index, step in enumerate(steps)
            for server, pair in zip(("chaingate", *peers), pairs, strict=True)
        }

    def judge(samples: Samples) -> list[Finding]:
        return [
            Finding(
                f"Token service, {step}",
                f"Requests per CPU second, over those of {peer}",
                cpu_ratios(samples[f"{step}: {peer}"], samples[f"{step}: chaingate"]),
            )
            for step in steps
            for peer in peers
        ]

    return Row("Token service", cases, judge, ("authgent-server",))


def _bodies() -> Row:
    ways = {"download": Lab.download, "upload": Lab.upload}
    return Row(
        "1 MiB bodies",
        lambda lab: {
            f"{way}: {proxy}": case(lab, proxy)
            for way, case in ways.items()
            for proxy in ("chaingate", "Envoy")
        },
        lambda samples: [
            Finding(
                f"1 MiB bodies, {way}",
                "Bytes per CPU second, over Envoy's",
                cpu_ratios(samples[f"{way}: Envoy"], samples[f"{way}: chaingate"]),
                at_least=0.5,
            )
            for way in ways
        ],
        ("envoy",),
    )


def _tenfold(what: str, most: int, case: Callable[[Lab, int], Measurable]) -> Row:
    sizes = most // 10, most // 2, most
    names = [f"{size:,} {what}" for size in sizes]

    def judge(samples: Samples) -> list[Finding]:
        ratios = cpu_ratios(samples[names[2]], samples[names[0]])
        curve = bend(sizes, [samples[name][-1].peak_megabytes for name in names])
        line = f"Peak memory, over the line through {sizes[0]:,} and {sizes[1]:,}"
        return [
            Finding(names[2], f"CPU per request, over that with {sizes[0]:,}", ratios, at_most=1.2),
            Finding(names[2], line, [curve], at_most=1.05),
        ]

    return Row(
        f"Ten times the {what}",
        lambda lab: {names[index]: case(lab, sizes[index]) for index in (2, 1, 0)},
        judge,
    )


ROWS = {
    "inbound": _inbound(),
    "new-token": _new_token(),
    "outbound": _outbound(),
    "dpop-sign": _dpop("DPoP, signing", verify=False),
    "dpop-verify": _dpop("DPoP, verifying", verify=True),
    "txn": _txn(),
    "token-service": _token_service(),
    "bodies": _bodies(),
    "routes": _tenfold(
        "routes", 1000, lambda lab, n: lab.inbound("chaingate", routes=n, cached=True)
    ),
    "subjects": _tenfold("subjects", 10_000, lambda lab, n: lab.outbound(n)),
    "connections": _tenfold(
        "connections", 2000, lambda lab, n: lab.inbound("chaingate", connections=n, cached=True)
    ),
}
