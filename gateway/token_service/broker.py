"""The service as its client's stand-in at the partner (identity chaining, B.2 and B.3)."""

from gateway.errors import Code, Fault, Invalid, OAuthError
from gateway.oauth import claims, names
from gateway.oauth.messages import TokenResponse
from gateway.oauth.values import JsonObject
from gateway.token_service.issuing import Approval, Issuing
from gateway.token_service.request import TokenRequest


async def broker(issuing: Issuing, request: TokenRequest) -> JsonObject:
    approval = await issuing.approve(request)
    cnf = approval.subject.cnf | request.binding()
    try:
        response = await _redeem(issuing, approval, request, cnf)
    except OAuthError as error:
        required = claims.parse(error.members.get("required_claims", []))
        if error.error != "insufficient_claims" or claims.covers(approval.requested, required):
            raise
        approval.requested = claims.merge(approval.requested, required)
        response = await _redeem(issuing, approval, request, cnf)
    _check_binding(response, cnf, approval.partner.name)
    passed_on = ("scope", "resource", "authorization_details")
    return {
        "access_token": response.token,
        "issued_token_type": names.ACCESS_TOKEN,
        "token_type": "DPoP" if "jkt" in cnf else "Bearer",
        "expires_in": max(int(response.expires - request.now), 1),
        **{name: response.members[name] for name in passed_on if name in response.members},
    }


async def _redeem(
    issuing: Issuing, approval: Approval, request: TokenRequest, cnf: JsonObject
) -> TokenResponse:
    partner = approval.partner
    presenter = {"client_id": partner.settings.client_id, "requested_cnf": cnf}
    grant, _ = issuing.sign(approval, request, presenter)
    form = {
        "grant_type": names.JWT_BEARER,
        "assertion": grant,
        "resource": None if approval.profile.typed else approval.claims["resource"],
    }
    try:
        culprit = approval.subject.local_name
        return (await partner.token.request_token(request.trail, "redemption", form, culprit))[0]
    except Fault as fault:
        if fault.code.status >= 500 or not fault.oauth:
            raise
        # The partner's invalid_grant is about our grant. It must not read as a bad subject token.
        error = "access_denied" if fault.code is Code.grant_refused else fault.oauth.error
        members = dict(fault.oauth.members)
        try:
            claims.parse(members.get("required_claims", []))
        except Invalid:  # insufficient-claims, 8.3: it would go out as our own list.
            del members["required_claims"]
        raise OAuthError(error, str(fault), members) from None


def _check_binding(response: TokenResponse, cnf: JsonObject, partner: str) -> None:
    if response.decoded:
        heeded = (response.decoded.claims.get("cnf") or {}) == cnf
    else:
        heeded = response.token_type == ("dpop" if "jkt" in cnf else "bearer")
    if not heeded:
        detail = f"{partner} did not bind the access token as requested_cnf asked"
        raise Fault(Code.dpop_downgrade, detail, step="redemption", server=partner)
