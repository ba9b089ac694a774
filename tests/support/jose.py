"""Keys, tokens and proofs by PyJWT, so that the product's JOSE is checked against another's."""

import base64
import hashlib
import json
import uuid
from functools import cache

import jwt
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa

CURVES = {"ES256": ec.SECP256R1, "ES384": ec.SECP384R1, "ES512": ec.SECP521R1}


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def sha256(data):
    return b64(hashlib.sha256(data.encode() if isinstance(data, str) else data).digest())


def thumbprint(jwk):
    members = {name: jwk[name] for name in ("crv", "e", "kty", "n", "x", "y") if name in jwk}
    return sha256(json.dumps(members, separators=(",", ":")))


def present(members):
    """None leaves a member out."""
    return {name: value for name, value in members.items() if value is not None}


def claims_of(token):
    return jwt.decode(token, options={"verify_signature": False})


def header_of(token):
    return json.loads(base64.urlsafe_b64decode(token.partition(".")[0] + "=="))


@cache
def _rsa(name):
    return rsa.generate_private_key(65537, 2048)


class Key:
    def __init__(self, alg="ES256", kid=None):
        self.alg, self.kid = alg, kid or uuid.uuid4().hex[:8]
        if alg in CURVES:
            self.private = ec.generate_private_key(CURVES[alg]())
        else:
            self.private = ed25519.Ed25519PrivateKey.generate() if alg == "EdDSA" else _rsa(kid)
        self.algorithm = jwt.get_algorithm_by_name(alg)
        self.jwk = self.algorithm.to_jwk(self.private.public_key(), as_dict=True)
        self.jwk.pop("key_ops", None)
        self.jkt = thumbprint(self.jwk)

    @property
    def published(self):
        return {**self.jwk, "kid": self.kid}

    def pem(self, form=serialization.PrivateFormat.PKCS8):
        plain = serialization.NoEncryption()
        return self.private.private_bytes(serialization.Encoding.PEM, form, plain).decode()

    def sign(self, claims, /, **header):
        header = present({"alg": self.alg, "kid": self.kid, **header})
        signed = f"{b64(json.dumps(header).encode())}.{b64(json.dumps(present(claims)).encode())}"
        return f"{signed}.{b64(self.algorithm.sign(signed.encode(), self.private))}"

    def proof(self, method, url, now, token=None, header=None, **claims):
        usual = {"jti": uuid.uuid4().hex, "htm": method, "htu": url, "iat": int(now)}
        usual["ath"] = token and sha256(token)
        return self.sign(
            usual | claims, **{"typ": "dpop+jwt", "kid": None, "jwk": self.jwk, **(header or {})}
        )


def verified(token, jwk):
    """The claims, if the signature is good. Times are left to the test, which has the clock."""
    alg = header_of(token)["alg"]
    return json.loads(jwt.api_jws.decode(token, jwt.PyJWK(jwk, alg).key, algorithms=[alg]))
