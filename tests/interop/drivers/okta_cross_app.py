"""Runs Okta's CrossAppAccessFlow through both legs, and prints the access token or the error."""

import asyncio
import json
import sys

from okta_client.authfoundation import (
    ClientAssertionAuthorization,
    ClientSecretAuthorization,
    LocalKeyProvider,
    OAuth2Client,
    OAuth2ClientConfiguration,
    OAuth2Error,
)
from okta_client.authfoundation.oauth2.jwt_bearer_claims import JWTBearerClaims
from okta_client.oauth2auth import CrossAppAccessFlow, CrossAppAccessTarget


async def main(issuer, target, id_token, resource, scope, secret=None, key=None, jti=None):
    if secret:
        credential = ClientSecretAuthorization(id="wiki", secret=secret)
    else:
        credential = ClientAssertionAuthorization(
            assertion_claims=JWTBearerClaims("wiki", "wiki", issuer, expires_in=60, jwt_id=jti),
            key_provider=LocalKeyProvider(key),
        )
    settings = OAuth2ClientConfiguration(issuer=issuer, client_authorization=credential)
    flow = CrossAppAccessFlow(
        OAuth2Client(configuration=settings), target=CrossAppAccessTarget(target)
    )
    try:
        await flow.start(token=id_token, resource=[resource], scope=[scope])
        return {"access_token": (await flow.resume()).access_token}
    except OAuth2Error as error:
        return {"error": error.error}


print(json.dumps(asyncio.run(main(**json.loads(sys.argv[1])))))
