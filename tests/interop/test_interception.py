"""Unmodified curl, Python and Node, sent to the gateway by a base URL or by proxy variables."""

import asyncio
import json
import ssl
import subprocess
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from tests.support.clients import CLIENTS, command, environment
from tests.support.interception import HOST, intercepting
from tests.support.jose import Key
from tests.support.setups import chain_peers
from tests.support.world import authority, server_tls

pytestmark = pytest.mark.parametrize("client", CLIENTS)


async def run(client, url, token, env):
    options = {"env": env, "capture_output": True, "text": True, "timeout": 60}
    return await asyncio.to_thread(subprocess.run, command(client, url, token), **options)


def body(done):
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def also_trust_the_tests_ca(trust_dir):
    """It stands for the system's CAs."""
    trust_dir.mkdir(exist_ok=True)
    for name in ("ca.pem", "bundle.pem"):
        with (trust_dir / name).open("ab") as file:
            file.write(authority().cert_pem.bytes())


async def test_by_base_url(world, client):
    made = await chain_peers(world, match={"path": "/chat"}, strip_prefix=True)
    made.config["outbound"]["tls"] = world.certificate()
    await made.start(world)
    also_trust_the_tests_ca(world.folder)
    url = f"{made.gateway.url()}/chat/rooms"
    assert body(await run(client, url, made.user, environment(world.folder)))["sub"] == "alice"
    assert made.api.seen[0].target == "/rooms"


async def test_by_proxy_variables(world, client):
    listed, other = await world.api(tls=server_tls()), await world.api(tls=server_tls())
    made = await intercepting(world, listed.url.removeprefix("https://"), servers_dpop=True)
    also_trust_the_tests_ca(made.trust_dir)
    env = environment(made.trust_dir, made.gateway.url())

    for scheme in ("https", "http"):
        assert body(await run(client, f"{scheme}://{HOST}/v1?a", made.user, env))["sub"] == "alice"
    assert [seen.target for seen in made.api.seen] == ["/v1?a"] * 2
    assert not [seen for seen in made.api.seen if made.user in str(seen)]

    assert body(await run(client, listed.url, "its-own", env)) == {"ok": True}
    assert listed.seen[0].token == "its-own"

    assert "403" in (await run(client, other.url, made.user, env)).stderr
    assert not other.seen


def signed_with_the_cas_key(made, folder, name):
    """What someone who had the key could serve."""
    ca = x509.load_pem_x509_certificate((made.trust_dir / "ca.pem").read_bytes())
    ca_key = serialization.load_pem_private_key((made.key_dir / "ca.key").read_bytes(), None)
    key, now, day = Key(), datetime.now(UTC), timedelta(days=1)
    subject = x509.Name.from_rfc4514_string("CN=a server")
    leaf = x509.CertificateBuilder(
        ca.subject, subject, key.private.public_key(), 1, now - day, now + day
    ).add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(ca.public_key()), False)
    leaf = leaf.add_extension(x509.SubjectAlternativeName([name]), False)
    pem = leaf.sign(ca_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
    (folder / "leaf.pem").write_text(key.pem() + pem.decode())
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(folder / "leaf.pem")
    return context


@pytest.mark.parametrize(
    ("routed", "called", "name", "said"),
    [
        ("localhost", "localhost", x509.DNSName("localhost"), None),
        (HOST, "localhost", x509.DNSName("localhost"), "permitted subtree"),
        (HOST, "127.0.0.1", x509.IPAddress(ip_address("127.0.0.1")), "excluded subtree"),
        ("192.0.2.7", "localhost", x509.DNSName("localhost"), "permitted subtree"),
    ],
    ids=["routed", "another-name", "an-address", "a-name-where-only-addresses-are-routed"],
)
async def test_the_ca_can_vouch_for_routed_hosts_only(world, client, routed, called, name, said):
    made = await intercepting(world, host=routed)
    server = await world.api(tls=signed_with_the_cas_key(made, world.folder, name))
    url = server.url.replace("127.0.0.1", called)
    done = await run(client, url, "its-own", environment(made.trust_dir))
    if said:
        assert said in done.stderr
        assert not server.seen
    else:
        assert body(done) == {"ok": True}
