"""The status page: one document with no script. Every value passes through `_tag`'s escaping."""

from collections.abc import Iterable
from datetime import UTC, datetime
from html import escape
from importlib.resources import files

from gateway.oauth.values import JsonObject

_MAX_ROUTES = 200


class _Html(str):
    """Text that is markup already."""


def _tag(name: str, *children: object, **attributes: str) -> _Html:
    written = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    inner = "".join(
        c if isinstance(c, _Html) else escape(str(c)) for c in children if c is not None
    )
    return _Html(f"<{name}{written}>{inner}</{name}>")


def _table(title: str, heads: str, rows: Iterable[Iterable[object]]) -> _Html:
    body = [_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows]
    head = _tag("tr", *(_tag("th", head) for head in heads.split(",")))
    content = _tag("table", head, *body) if body else _tag("p", "None yet.", class_="quiet")
    return _tag("section", _tag("h2", title), content)


def _badge(text: str) -> _Html:
    kind = "good" if text == "ok" else "quiet" if text == "unused" else "bad"
    return _tag("span", text, class_=f"badge {kind}")


def _time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%H:%M:%S")


def _hop(hop: JsonObject, total: float) -> _Html:
    left, width = (100 * hop[name] / total for name in ("start", "seconds"))
    place = f"margin-left:{left:.1f}%;width:{width:.1f}%"
    return _tag(
        "div",
        _tag("span", f"{hop['step']} at {hop['server']}", " + DPoP" if hop["dpop"] else None),
        _tag(
            "span", _tag("i", class_="bad" if hop["error"] else "good", style=place), class_="track"
        ),
        _tag(
            "span",
            f"{hop['status'] or 'no answer'} · {hop['seconds'] * 1000:.1f} ms",
            class_="quiet",
        ),
        _tag("span", hop["error"], class_="error") if hop["error"] else None,
        class_="hop",
    )


def _exchange(trail: JsonObject) -> list[object]:
    hops = [_hop(hop, trail["seconds"] or 1) for hop in trail["hops"]]
    detail = trail["detail"]
    if detail and not any(hop["error"] and hop["error"] in detail for hop in trail["hops"]):
        hops.append(_tag("div", detail, class_="error"))
    return [
        _time(trail["time"]),
        f"{trail['role']} / {trail['route']}",
        (trail["subject"] or "")[:80],
        _badge(trail["outcome"]),
        _tag("div", *hops, class_="hops"),
    ]


def _server(server: JsonObject) -> list[object]:
    age, pause = server["key_set_age"], server["backing_off"]
    return [
        server["name"],
        server["issuer"],
        _badge(server["state"]),
        "" if age is None else f"{age:.0f} s old",
        _tag(
            "span", server["detail"], f" (paused {pause:.0f} s)" if pause else None, class_="error"
        ),
    ]


def _cache(cache: JsonObject) -> list[object]:
    hits, misses = cache["hits"], cache["misses"]
    rate = f"{hits / (hits + misses):.0%} of {hits + misses:.0f}" if hits + misses else ""
    return [cache["name"], f"{cache['entries']} of {cache['limit']}", rate]


def render(status: JsonObject) -> str:
    routes = [list(route.values()) for route in status["routes"]]
    more = f" (the first {_MAX_ROUTES} of {len(routes)})" if len(routes) > _MAX_ROUTES else ""
    listening = ", ".join(f"{each['role']} on {each['address']}" for each in status["listeners"])
    failure = status["reload_failure"]
    body = _tag(
        "body",
        _tag("h1", "chaingate ", _tag("small", status["version"], class_="quiet")),
        _tag("p", f"{listening} · {_time(status['time'])} UTC", class_="quiet"),
        failure and _tag("pre", "The last good config is running.\n", failure, class_="error"),
        _table("Servers", "Name,Issuer,Health,Keys,", map(_server, status["servers"])),
        _table(
            "Latest exchanges",
            "Time,Route,Subject,Outcome,Hops",
            map(_exchange, reversed(status["exchanges"])),
        ),
        _table(f"Routes{more}", "Role,Name,Match,Identity,Upstream", routes[:_MAX_ROUTES]),
        _table("Caches", "Name,Entries,Hits", map(_cache, status["caches"])),
    )
    style = _tag("style", _Html(files(__package__).joinpath("page.css").read_text()))
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8"><title>chaingate</title>'
        '<meta name="viewport" content="width=device-width">'
        '<meta http-equiv="refresh" content="10">'
        f"{style}{body}</html>"
    )
