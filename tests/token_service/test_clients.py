"""Client authentication, certificate binding and the rate limit."""

import ssl
from datetime import UTC, datetime, timedelta
from urllib.parse import quote_plus

import aiohttp
import pytest
import trustme
from cryptography import x509
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import Encoding, load_pem_private_key

from gateway.errors import ConfigError
from tests.support.jose import Key, sha256
from tests.support.token_service import ISSUER, basic, refusal, secret_of, why
from tests.support.world import authority, client_tls

SPIFFE_ID = "spiffe://wiki.example/wiki"


def sending(authorization):
    return {"client": None, "headers": [("Authorization", authorization)]}


async def test_a_secret_goes_by_basic_or_in_the_form(sts, world):
    secret = "p+a:s%2Fs word"
    await sts.start(clients={"wiki": {"secret": world.secret(secret)}})
    for how in (
        sending(basic("wiki", quote_plus(secret))),
        sending(basic("wiki", secret)) | {"client_id": "wiki"},
        {"client": None, "client_id": "wiki", "client_secret": secret},
    ):
        assert sts.issued(await sts.exchange(**how))


async def test_every_request_needs_a_confidential_client(sts):
    await sts.start(clients={"keyed": {"public_keys": sts.public(Key())}})
    for how in (
        {"client": None},
        {"client": None, "client_id": "wiki"},
        {"client": None, "client_id": "wiki", "client_secret": secret_of("edge")},
        {"client_id": "edge"},
        sending(basic("wiki", "")),
        sending(basic("keyed", "")),
        sending("Basic !"),
        sending("Bearer abc"),
    ):
        for ask in (sts.exchange, sts.transact, sts.redeem):
            answer = await ask(**{"client": "wiki", **how})
            assert refusal(answer, 401) == "invalid_client"
            assert answer.headers["WWW-Authenticate"].startswith("Basic ")


async def test_no_one_learns_which_clients_exist(sts):
    await sts.start()
    known, unknown = [await sts.exchange(**sending(basic(c, "x"))) for c in ("wiki", "nobody")]
    assert (known.status, known.body) == (unknown.status, unknown.body)


async def test_two_methods_at_once_are_refused(sts):
    await sts.start()
    assert "one method" in why(await sts.exchange(client_secret="x"), "invalid_request")


@pytest.mark.parametrize("alg", ["ES256", "RS256", "PS256", "EdDSA"])
async def test_private_key_jwt_works_once(sts, alg):
    key = Key(alg)
    await sts.start(clients={"wiki": {"public_keys": sts.public(key)}})
    for typ in ("client-authentication+jwt", "JWT", None):
        assertion = sts.assertion(key, typ=typ)
        assert sts.issued(await sts.exchange(**assertion))
        assert "used before" in why(await sts.exchange(**assertion), "invalid_client")


async def test_a_wrong_assertion_is_refused(sts):
    key = Key()
    await sts.start(clients={"wiki": {"public_keys": sts.public(key)}})
    for wrong in (
        {"key": Key()},
        {"client": "edge"},
        {"iss": "edge"},
        {"typ": "dpop+jwt"},
        {"aud": f"{ISSUER}/token"},
        {"aud": [ISSUER, "https://other.example"]},
        {"jti": None},
        {"exp": None},
        {"exp": sts.now - 30},
        {"exp": sts.now + 86400},
    ):
        answer = await sts.exchange(**sts.assertion(**{"key": key, **wrong}))
        assert refusal(answer, 401) == "invalid_client", wrong
    untyped = sts.assertion(key) | {"client_assertion_type": None}
    assert "client_assertion_type" in why(await sts.exchange(**untyped), "invalid_client")


async def test_an_older_client_may_name_the_token_endpoint(sts):
    key = Key()
    client = {"public_keys": sts.public(key), "token_endpoint_audience": True}
    await sts.start(clients={"wiki": client})
    assert sts.issued(await sts.exchange(**sts.assertion(key, aud=f"{ISSUER}/token")))


def mutual_tls(world):
    return world.certificate() | {"client_ca": world.ca()}


def holder(*names, **subject):
    """A client's TLS context, and the `cnf` of its certificate."""
    issued = authority().issue_cert(*names, **subject)
    der = ssl.PEM_cert_to_DER_cert(issued.cert_chain_pems[0].bytes().decode())
    return client_tls(issued), {"x5t#S256": sha256(der)}


@pytest.mark.parametrize("name", ["wiki.internal", "CN=wiki,OU=apps,O=Wiki", SPIFFE_ID])
async def test_a_certificate_authenticates_the_client_that_it_names(sts, world, name, tmp_path):
    await sts.start(tls=mutual_tls(world), clients={"wiki": {"certificate_name": name}})
    ours = named_certificate(tmp_path)
    assert sts.issued(await sts.exchange(client=None, client_id="wiki", ssl=ours))
    for client_id, tls in (("edge", ours), ("wiki", holder("x.internal")[0]), ("wiki", None)):
        answer = await sts.exchange(client=None, client_id=client_id, ssl=tls)
        assert refusal(answer, 401) == "invalid_client"


def named_certificate(folder):
    """trustme writes no URI into a certificate."""
    key, now = Key(), datetime.now(UTC)
    ca = x509.load_pem_x509_certificate(authority().cert_pem.bytes())
    names = [x509.DNSName("wiki.internal"), x509.UniformResourceIdentifier(SPIFFE_ID)]
    certificate = (
        x509.CertificateBuilder(
            ca.subject,
            x509.Name.from_rfc4514_string("CN=wiki,OU=apps,O=Wiki"),
            key.private.public_key(),
            x509.random_serial_number(),
            now - timedelta(days=1),
            now + timedelta(days=1),
        )
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(ca.public_key()), critical=False
        )
        .sign(load_pem_private_key(authority().private_key_pem.bytes(), None), SHA256())
    )
    path = folder / "client.pem"
    path.write_text(key.pem() + certificate.public_bytes(Encoding.PEM).decode())
    context = client_tls()
    context.load_cert_chain(path)
    return context


async def test_a_certificate_from_another_ca_gets_no_answer(sts, world):
    await sts.start(tls=mutual_tls(world), clients={"wiki": {"certificate_name": "wiki.internal"}})
    tls = client_tls(trustme.CA().issue_cert("wiki.internal"))
    with pytest.raises(aiohttp.ClientError):
        await sts.exchange(client=None, client_id="wiki", ssl=tls)
    assert not sts.gateway.events("decision")


async def test_an_access_token_is_bound_to_the_certificate_where_asked(sts, world):
    await sts.start(
        tls=mutual_tls(world),
        clients={"chat-at-wiki": {"certificate_bound": True}},
        accept={"require_binding": True},
    )
    (tls, cnf), key = holder("chat.example"), Key()
    answer = await sts.redeem(ssl=tls)
    assert (sts.issued(answer)["cnf"], answer.json["token_type"]) == (cnf, "Bearer")
    assert sts.issued(await sts.redeem(ssl=tls, dpop=key))["cnf"] == {"jkt": key.jkt}
    assert "certificate" in why(await sts.redeem(), "invalid_request")


async def test_a_certificate_bound_subject_or_grant_needs_that_certificate(sts, world):
    await sts.start(tls=mutual_tls(world))
    (tls, cnf), (other, _) = holder("a.example"), holder("a.example")
    assert sts.issued(await sts.ask("chaining", {"cnf": cnf}, ssl=tls))["cnf"] == cnf
    assert sts.issued(await sts.redeem(sts.grant(cnf=cnf), ssl=tls))["cnf"] == cnf
    assert refusal(await sts.ask("chaining", {"cnf": cnf}, ssl=other)) == "invalid_request"
    assert refusal(await sts.redeem(sts.grant(cnf=cnf), ssl=other)) == "invalid_grant"


async def test_plain_http_beyond_loopback_is_opt_in(sts):
    with pytest.raises(ConfigError, match="https://"):
        await sts.start(issuer="http://sts.wiki.example")


async def test_each_client_has_its_own_rate(sts, clock):
    await sts.start(clients={"wiki": {"rate_limit": 2}})

    async def statuses(count):
        return [(await sts.exchange()).status for _ in range(count)]

    for _ in range(3):  # Strangers do not spend it.
        assert (await sts.exchange(**sending(basic("wiki", "wrong")))).status == 401
    assert await statuses(2) == [200, 200]
    answer = await sts.exchange()
    assert (refusal(answer, 429), answer.headers["Retry-After"]) == ("slow_down", "1")
    assert sts.issued(await sts.redeem())
    await sts.gateway.reload()
    clock.advance(0.5)
    assert await statuses(2) == [200, 429]
    clock.advance(60)
    assert await statuses(3) == [200, 200, 429]


async def test_a_client_past_its_rate_stores_no_assertions(sts):
    key = Key()
    await sts.start(clients={"wiki": {"public_keys": sts.public(key), "rate_limit": 1}})
    statuses = [(await sts.exchange(**sts.assertion(key))).status for _ in range(5)]
    assert statuses == [200, 429, 429, 429, 429]
    assert len(sts.gateway.app.runtime.memory) == 1
