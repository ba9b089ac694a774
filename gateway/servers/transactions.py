"""Asking a Transaction Token Service for a Txn-Token (transaction-tokens, "Txn-Token Request")."""

from gateway.config.routes import Transaction
from gateway.errors import Code, Fault
from gateway.oauth import names
from gateway.oauth.messages import TokenResponse
from gateway.oauth.values import JsonObject, dumps
from gateway.servers.server import Server
from gateway.telemetry.trail import Trail


async def request_txn_token(
    server: Server,
    settings: Transaction,
    trail: Trail,
    subject_token: str,
    subject_type: str,
    context: JsonObject | None = None,
    details: JsonObject | None = None,
) -> TokenResponse:
    form = {
        "grant_type": names.TOKEN_EXCHANGE,
        "requested_token_type": names.TXN_TOKEN,
        "audience": settings.trust_domain,
        "scope": " ".join(settings.scope),
        "subject_token": subject_token,
        "subject_token_type": subject_type,
        "request_context": dumps(context) if context else None,
        "request_details": dumps(details) if details else None,
    }
    culprit = trail.route if subject_type == names.SELF_SIGNED else hash(subject_token)
    response, _ = await server.token.request_token(trail, "transaction", form, culprit)
    if response.decoded is None or response.decoded.typ != names.TXN_TOKEN_TYP:
        detail = f"{server.name} answered with a token that is not typed {names.TXN_TOKEN_TYP}"
        raise Fault(Code.bad_grant, detail, step="transaction", server=server.name)
    trail.about(response.decoded.claims)
    return response
