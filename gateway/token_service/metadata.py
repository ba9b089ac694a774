"""The service's metadata (RFC 8414). It names no partner and no client."""

from gateway.config.token_service import TokenService
from gateway.oauth import names
from gateway.oauth.keys import ALGORITHMS
from gateway.oauth.profiles import PROFILES
from gateway.oauth.values import JsonObject
from gateway.token_service.clients import METHODS
from gateway.token_service.mint import Mint


def describe(settings: TokenService, mint: Mint, jwks_uri: str) -> JsonObject:
    mutual_tls = bool(settings.tls and settings.tls.client_ca)
    issued = {name for agreement in settings.grants_to for name in agreement.profiles}
    redeemed = {name for agreement in settings.grants_from for name in agreement.profiles}
    types = {PROFILES[name].requested_type for name in issued}
    if "txn-chain" in issued:  # txn-chain, 8
        types.add(names.TXN_TOKEN)
    if any(agreement.broker for agreement in settings.grants_to):
        types.add(names.ACCESS_TOKEN)
    agreements = (*settings.grants_to, *settings.grants_from)
    optional = {
        "identity_chaining_requested_token_types_supported": sorted(types),
        "authorization_grant_profiles_supported": [names.ID_JAG_PROFILE] * ("id-jag" in redeemed),
        "requested_claims_parameter_supported": bool(issued),
        "authorization_details_types_supported": sorted(
            {kind for agreement in agreements for kind in agreement.authorization_details_types}
        ),
        "tls_client_certificate_bound_access_tokens": mutual_tls,
    }
    return {
        "issuer": settings.issuer,
        "token_endpoint": mint.token_endpoint,
        "jwks_uri": jwks_uri,
        # There is no login here, but widely used clients refuse metadata without this member.
        "authorization_endpoint": f"{settings.issuer.rstrip('/')}/authorize",
        "response_types_supported": [],
        "grant_types_supported": [names.TOKEN_EXCHANGE] * bool(issued or settings.transactions)
        + [names.JWT_BEARER, names.JWT_DPOP] * bool(redeemed),
        "token_endpoint_auth_methods_supported": [*METHODS, *["tls_client_auth"] * mutual_tls],
        "token_endpoint_auth_signing_alg_values_supported": ALGORITHMS,
        "dpop_signing_alg_values_supported": ALGORITHMS,
        **{name: value for name, value in optional.items() if value},
    }
