"""Answering another proxy's question, "may this request pass?", in place of forwarding it.

The check is the request itself, without its body, under `/ext_authz` for Envoy or
`/auth_request` for nginx. Both take a 200 for yes, so nothing else under these paths may be one.
"""

from gateway.errors import Code, Fault
from gateway.proxy.call import Call
from gateway.proxy.message import Fields, Kept, Reply

ENVOY = "/ext_authz"
NGINX = "/auth_request"


def unwrap(call: Call) -> None:
    """Turn a check into the request that it asks about."""
    for prefix in (ENVOY, NGINX):
        if call.target.startswith(f"{prefix}/") and not call.proxied:
            call.asker, call.target = prefix, call.target.removeprefix(prefix)
            call.locate()
            return
    raise Fault(Code.no_route, f"in authz mode, checks go under {ENVOY} or {NGINX}")


def allow(call: Call, kept: Kept, added: Fields, answer: Fields = ()) -> Reply:
    """`added` are for the request, and `answer` for the upstream's answer to it."""
    replaced = {name.lower() for name, _ in added}
    removed = sorted({name.lower() for name, _ in call.fields if not kept[name]} - replaced)
    removal = [(b"X-Envoy-Auth-Headers-To-Remove", b",".join(removed))] if removed else []
    return Reply(200, [*added, *answer, *removal])


def refuse(call: Call, reply: Reply) -> Reply:
    """nginx knows only 401 and 403, and drops the body, so it is told the rest in headers."""
    if call.asker != NGINX:
        return reply
    told = [(b"Chaingate-Status", b"%d" % reply.status), (b"Chaingate-Body", reply.body.strip())]
    return Reply(401 if reply.status == 401 else 403, [*reply.fields, *told])
