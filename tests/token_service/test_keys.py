import json
import stat

import pytest
from click.testing import CliRunner

from gateway.cli import keygen
from gateway.oauth.keys import ALGORITHMS
from tests.support.jose import Key, header_of, verified
from tests.support.process import chaingate
from tests.support.token_service import refusal

JWKS = "/.well-known/jwks.json"


async def test_keys_rotate_with_overlap_and_without_a_restart(sts, world):
    await sts.start()
    old, new = sts.key, Key("RS256")
    (old_file,), new_file = sts.settings["signing_keys"], world.secret(new.pem())
    in_flight = await sts.txn_token()

    async def use(*files):
        sts.settings["signing_keys"] = list(files)
        await sts.gateway.reload()
        published = (await sts.gateway.call(JWKS)).json["keys"]
        assert not any(key.keys() & {"d", "p", "q"} for key in published)
        return [key["kid"] for key in published], header_of(await sts.txn_token())["kid"]

    assert await use(old_file, new_file) == ([old.jkt, new.jkt], old.jkt)
    assert await use(new_file, old_file) == ([new.jkt, old.jkt], new.jkt)
    sts.key = new
    assert sts.issued(await sts.chain(in_flight))
    assert await use(new_file) == ([new.jkt], new.jkt)
    assert refusal(await sts.chain(in_flight)) == "invalid_request"


async def test_a_partners_new_key_is_fetched(sts):
    await sts.start()
    assert sts.issued(await sts.redeem())
    sts.partner.keys.insert(0, Key("RS256"))
    assert sts.issued(await sts.redeem())


@pytest.mark.parametrize("alg", ALGORITHMS)
async def test_a_generated_key_signs_with_its_algorithm(sts, tmp_path, alg):
    file = tmp_path / "key"
    result = CliRunner().invoke(keygen.command, [str(file), "--alg", alg])
    assert result.exit_code == 0, result.output
    await sts.start(signing_keys=[{"file": str(file)}])
    printed = json.loads(result.stdout)
    assert (await sts.gateway.call(JWKS)).json == printed
    token = await sts.txn_token()
    assert header_of(token)["alg"] == alg
    assert (await sts.chain(token)).status == 200
    if alg not in ("Ed25519", "Ed448"):  # PyJWT does not know RFC 9864's names.
        assert verified(token, printed["keys"][0])["sub"] == "alice"


def test_keygen_writes_a_private_file_and_never_overwrites(tmp_path):
    file = tmp_path / "signing.pem"
    (public,) = json.loads(chaingate("keygen", file, check=True).stdout)["keys"]
    assert (public["alg"], "d" in public) == ("ES256", False)
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    written = file.read_text()
    assert written.startswith("-----BEGIN PRIVATE KEY-----")
    for path, reason in ((file, "never overwritten"), (tmp_path / "no" / "key", "cannot write")):
        result = CliRunner().invoke(keygen.command, [str(path)])
        assert (result.exit_code, result.stdout) == (1, "")
        assert reason in result.stderr
    assert file.read_text() == written
