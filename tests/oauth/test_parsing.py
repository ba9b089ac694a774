"""What we parse ourselves: any input gives a value or our own error."""

import json
from contextlib import suppress
from urllib.parse import parse_qsl

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.errors import Invalid, OAuthError
from gateway.oauth import challenge, claims, dpop, jwt, messages, names, tokens, urls, values
from gateway.oauth.keys import KeySet
from gateway.oauth.metadata import ResourceMetadata
from tests.support.jose import Key, b64
from tests.support.strategies import json_values, objects_with

KEY = Key()
words = st.from_regex(r"[a-z][a-z_]{0,8}", fullmatch=True)


@pytest.mark.parametrize(
    ("header", "parsed"),
    [
        ("", []),
        ("Bearer", [("bearer", {})]),
        ('Bearer, DPoP algs="ES256 PS256"', [("bearer", {}), ("dpop", {"algs": "ES256 PS256"})]),
        ('A x = "a\\"b, c=d",,Y=z, B', [("a", {"x": 'a"b, c=d', "y": "z"}), ("b", {})]),
        ("Negotiate YWJj==, Bearer error=e", [("negotiate", {}), ("bearer", {"error": "e"})]),
        ('Bearer a="", b="open', [("bearer", {"a": ""}), ("b", {})]),
    ],
)
def test_challenges_are_parsed_by_the_grammar(header, parsed):
    assert [(c.scheme, c.parameters) for c in challenge.parse(header)] == parsed


@given(
    st.lists(st.tuples(words, st.dictionaries(words, st.text(min_size=1), max_size=3)), max_size=3)
)
def test_written_challenges_read_back_whatever_their_values(offered):
    header = ", ".join(challenge.write(*each) for each in offered)
    assert header.isascii()
    assert header.isprintable()
    safe = [
        (scheme, {k: challenge.printable(v) for k, v in given.items()}) for scheme, given in offered
    ]
    assert [(c.scheme, c.parameters) for c in challenge.parse(header)] == safe


@given(st.text() | st.text('aB=, "\\\t/'))
def test_any_header_parses(header):
    assert all(c.scheme and c.scheme in header.lower() for c in challenge.parse(header))


@given(
    json_values
    | st.lists(
        words
        | objects_with("name", "value", "values")
        | st.fixed_dictionaries({"name": words, "value": json_values})
    )
)
def test_a_claims_list_that_is_accepted_can_be_forwarded(listed):
    with suppress(Invalid):
        parsed = claims.parse(listed)
        assert claims.parse(json.loads(values.dumps(claims.entries(parsed)))) == parsed
        assert len({claim.name for claim in parsed}) == len(listed)
        assert claims.covers(parsed, parsed)


@pytest.mark.parametrize(
    ("a", "b", "equal"),
    [
        (1, 1.0, True),
        (1, True, False),
        ([0], [False], False),
        ({"a": [1]}, {"a": [1]}, True),
        ("1", 1, False),
        (None, False, False),
    ],
)
def test_values_are_compared_as_json(a, b, equal):
    assert values.same(a, b) is values.same(b, a) is equal


@pytest.mark.parametrize(
    "text",
    ["NaN", "1e999", "[" * 33 + "]" * 33, "[" * 100000, "9" * 5000, b"\xff"],
    ids=lambda t: str(t)[:8],
)
def test_json_that_python_would_take_or_choke_on_is_refused(text):
    with pytest.raises(Invalid):
        values.loads(text)


@pytest.mark.parametrize(
    ("url", "normal"),
    [
        ("HTTP://A.example:80", "http://a.example/"),
        ("https://a.example:/%7e/%2f?q#f", "https://a.example/~/%2F"),
        ("https://a.example:80/a/./b/..", "https://a.example:80/a/"),
        ("https://[::1]:443/é", "https://[::1]/%C3%A9"),
    ],
)
def test_urls_are_normalised_by_rfc_3986(url, normal):
    assert urls.normalise(url) == normal


@given(
    st.sampled_from(["", "https://", "https://a.example/", "http://["]),
    st.text() | st.text("/.%2eE:@[]a"),
)
def test_any_htu_gives_a_url_or_our_error(start, rest):
    with suppress(Invalid):
        normal = urls.normalise(start + rest)
        assert normal.isascii()
        assert not {"?", "#", " "} & {*normal}
        assert not {".", ".."} & {*normal.split("/")[3:]}


@given(
    objects_with("typ", "alg", "jwk", "crit") | st.just({}),
    objects_with("jti", "htm", "htu", "iat", "nonce"),
)
def test_any_proof_is_good_or_invalid(header, said):
    proof = KEY.proof("GET", "https://a.example/", 1000, header=header, **said)
    with suppress(Invalid):
        assert dpop.check(proof, "GET", "https://a.example/", None, 1000, 30).jkt == KEY.jkt
        assert "htm" not in said


@given(
    st.lists(
        objects_with("kty", "crv", "x", "y", "n", "e", "alg", "kid", "use", "key_ops").map(
            lambda odd: KEY.jwk | odd
        ),
        max_size=3,
    )
)
def test_no_entry_spoils_a_key_set(entries):
    keys = KeySet.from_jwks({"keys": [*entries, KEY.published]})
    assert keys.signer(jwt.parse(KEY.sign({}))).thumbprint == KEY.jkt


@given(
    objects_with(
        "exp", "nbf", "iat", "aud", "scope", "scp", "cnf", "acr", "auth_time", "txn", "token_use"
    )
)
def test_any_claims_are_judged(said):
    assert all(word and " " not in word for word in tokens.scopes(said))
    for check in (
        lambda: tokens.check_time(said, 1000, 30),
        lambda: tokens.check_audience(said, ("a",), single=True),
        lambda: tokens.check_type("jwt", said, names.ID_TOKEN),
        lambda: tokens.check_level(said, ("mfa",), 5, 1000),
        lambda: tokens.confirmation(said),
    ):
        with suppress(Invalid, OAuthError):
            check()


@given(
    objects_with("access_token", "token_type", "expires_in", "scope")
    | objects_with("expires_in").map(lambda d: d | {"access_token": "a"})
)
def test_any_token_response_gives_a_sendable_live_token_or_our_error(document):
    with suppress(Invalid):
        response = messages.TokenResponse.read(document, 1000, 100)
        assert response.expires > 1000
        assert response.token.isascii()
        assert response.token.isprintable()
        assert "token=" not in repr(response)


@given(st.text(), st.text("abcdef+/=", min_size=8))
def test_an_error_never_carries_the_secret_that_it_quotes(before, secret):
    error = messages.read_error({"error": "e", "error_description": before + secret}, [secret])
    assert secret not in str(error)


@given(objects_with("authorization_servers", "scopes_supported", "required_claims"))
def test_any_resource_metadata_is_read(document):
    metadata = ResourceMetadata.read(document | {"resource": "r"}, ["r"])
    assert all(isinstance(issuer, str) for issuer in metadata.authorization_servers)


@given(st.dictionaries(words, st.text(min_size=1)))
def test_forms_are_encoded_as_others_read_them(form):
    assert dict(parse_qsl(messages.encode_form(form).decode())) == form


@given(st.binary())
def test_base64url_is_strict(data):
    assert values.b64decode(b64(data)) == data
    assert values.b64encode(data) == b64(data)
    for stray in "=+/ \né":
        with pytest.raises(Invalid):
            values.b64decode(b64(data) + stray)


def test_a_claims_list_is_bounded_in_bytes_also_as_it_grows():
    lists = [claims.parse([{"name": f"c{n}", "values": [0] * 1500}]) for n in range(9)]
    assert [claim.name for claim in claims.merge(*lists)] == ["c7", "c8"]
    with pytest.raises(Invalid, match="8192 bytes"):
        claims.parse([{"name": "c", "values": [0] * 5000}])


@pytest.mark.parametrize("authority", ["[::1]x", "x[::1]", "[::1]]", "a@b", "a:+1"])
def test_a_url_is_judged_by_its_whole_authority(authority):
    with pytest.raises(Invalid):
        urls.split(f"https://{authority}/")
