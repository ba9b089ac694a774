"""No two subjects share a name, at home or at a partner's."""

import pytest

from gateway.errors import ConfigError
from gateway.token_service.naming import fit
from tests.support.token_service import refusal, why


async def name(sts, profile="id-jag", **claims):
    answer = await sts.ask(profile, claims)
    if answer.status == 200:
        return sts.issued(answer)["sub"]
    assert refusal(answer) == "access_denied"
    return None


async def test_users_systems_and_workloads_each_have_a_rule_and_the_rest_are_refused(sts, profile):
    rules = [
        {"table": {"system:mail": "mailer"}},
        {"pattern": "spiffe://wiki.example/ns/{ns}/sa/{app}", "name": "{ns}/{app}"},
        {"claim": "email", "pattern": "*@wiki.example"},
    ]
    await sts.start(to={"subject": rules})
    assert await name(sts, profile, sub="system:mail", email="m@wiki.example") == "mailer"
    assert await name(sts, profile, sub="spiffe://wiki.example/ns/hr/sa/pay") == "hr/pay"
    assert await name(sts, profile, email="alice@wiki.example") == "alice@wiki.example"
    for claims in (
        {},
        {"sub": "spiffe://wiki.example/ns/hr/x/sa/pay"},
        {"sub": "spiffe://wikiXexample/ns/hr/sa/pay"},
        {"email": "alice@wiki.example.evil.example"},
        {"email": ["alice@wiki.example"]},
    ):
        assert await name(sts, profile, **claims) is None


async def test_an_unverified_claim_names_no_one(sts, profile):
    await sts.start(to={"subject": {"claim": "email"}})
    for verified in (True, "true"):
        assert await name(sts, profile, email="a@b", email_verified=verified) == "a@b"
    for verified in (False, "false", "False", 0):
        assert await name(sts, profile, email="a@b", email_verified=verified) is None


async def test_a_pairwise_name_is_stable_and_differs_by_partner_subject_and_tenant(sts, world):
    crm = await sts.another_server("crm")
    first = sts.settings["grants_to"][0]
    first["subject"] = {"pairwise": world.secret("a-key-for-pseudonyms")}
    await sts.start(grants_to=[first, first | {"server": "crm"}])
    alice = await name(sts)
    assert "alice" not in alice
    assert alice == await name(sts) == await name(sts, "txn-chain")
    at_crm = sts.issued(await sts.exchange(audience=crm.url))["sub"]
    assert len({alice, at_crm, await name(sts, sub="bob"), await name(sts, tenant="t2")}) == 4


async def test_a_second_issuers_subjects_are_kept_apart(sts):
    other = await sts.another_server("other")
    both = {"subjects_from": ["acme", "other"]}
    await sts.start(to=both, transactions=both)
    token = other.token(aud="wiki", scope="chat.read")
    for answer in (
        await sts.exchange(other.id_token()),
        await sts.transact(token),
        await sts.chain(await sts.txn_token(token)),
        await sts.chain(other.txn_token()),
    ):
        assert sts.issued(answer)["sub"] == "other:alice"


async def test_the_first_issuers_subjects_cannot_pose_as_anothers(sts):
    await sts.another_server("other")
    await sts.start(transactions={"subjects_from": ["acme", "other"]})
    for posing in ("other:alice", "acme/t1:alice"):
        assert await name(sts, sub=posing) is None
    assert await name(sts, sub="urn:user:7") == "urn:user:7"


async def test_two_issuers_cannot_both_keep_bare_names_at_one_partner(sts):
    await sts.another_server("other")
    with pytest.raises(ConfigError, match="would share names at `chat`"):
        await sts.start(transactions={"subjects_from": ["other"]})
    await sts.start(to={"profiles": ["id-jag"]})
    first = sts.settings["grants_to"][0]
    second = first | {"clients": {"edge": "edge"}, "subjects_from": ["other"]}
    with pytest.raises(ConfigError, match="would share names at `chat`"):
        await sts.start(grants_to=[first, second])


async def test_tenants_of_one_issuer_are_kept_apart(sts):
    await sts.start()
    grant = sts.issued(await sts.ask("id-jag", {"tenant": "t1"}))
    assert (grant["sub"], grant["tenant"]) == ("alice", "t1")
    for profile in ("txn-chain", "chaining"):
        assert await name(sts, profile, tenant="t:1") == "acme/t%3A1:alice"


async def test_a_pinned_tenant_keeps_bare_names_and_shuts_out_the_rest(sts):
    sts.config["servers"]["acme"]["tenant"] = "t1"
    await sts.start()
    assert await name(sts, "txn-chain", tenant="t1") == "alice"
    for claims in ({"tenant": "t2"}, {}):
        assert "tenant" in why(await sts.ask("id-jag", claims), "invalid_request")


async def test_one_partner_cannot_name_anothers_user(sts):
    crm = await sts.another_server("crm")
    first = sts.settings["grants_from"][0]
    await sts.start(grants_from=[first, first | {"server": "crm"}])
    for grant, expected in (
        (sts.grant(), "chat:alice"),
        (sts.grant(tenant="t1"), "chat/t1:alice"),
        (sts.grant(sub="t1:alice"), "chat:t1:alice"),
        (sts.grant(by=crm), "crm:alice"),
        (sts.grant(by=crm, sub="chat:alice"), "crm:chat:alice"),
        (sts.grant("txn-chain", txn_claims={"sub": "bob"}), "chat:alice"),
    ):
        assert sts.issued(await sts.redeem(grant))["sub"] == expected
    assert refusal(await sts.redeem(sts.grant(by=crm, iss=sts.partner.url))) == "invalid_grant"


async def test_bare_subjects_are_for_one_partner_and_one_tenant(sts):
    await sts.start(accept={"bare_subjects": True})
    assert sts.issued(await sts.redeem())["sub"] == "alice"
    assert "tenant" in why(await sts.redeem(sts.grant(tenant="t2")), "invalid_grant")
    first = sts.settings["grants_from"][0]
    with pytest.raises(ConfigError, match="another's user"):
        await sts.start(grants_from=[first, first | {"server": "acme"}])


async def test_a_grant_whose_subject_cannot_be_resolved_is_refused(sts):
    rules = [{"table": {"alice": "u-1"}}, {"claim": "aud_sub"}]
    await sts.start(accept={"subject": rules, "required_claims": ["email"]})
    assert sts.issued(await sts.redeem(sts.grant(email="a@b")))["sub"] == "chat:u-1"
    known = sts.grant(sub="bob", aud_sub="u-2", email="b@b")
    assert sts.issued(await sts.redeem(known))["sub"] == "chat:u-2"
    assert "subject" in why(await sts.redeem(sts.grant(sub="bob")), "invalid_grant")


async def test_the_claim_that_names_the_subject_can_be_challenged_for(sts):
    await sts.start(accept={"subject": {"claim": "email"}, "required_claims": ["email"]})
    assert refusal(await sts.redeem()) == "insufficient_claims"
    grant = sts.grant("txn-chain", txn_claims={"email": "a@b"})
    assert sts.issued(await sts.redeem(grant))["sub"] == "chat:a@b"
    unverified = sts.grant(email="a@b", email_verified=False)
    assert refusal(await sts.redeem(unverified)) == "insufficient_claims"


def test_each_part_of_a_pattern_ends_at_the_first_literal_that_follows():
    assert fit("{a}-{b}@x/{c}.y", "1-2-3@x/4.y.y") == {"a": "1", "b": "2-3", "c": "4.y"}
    assert fit("{a}-{b}-{c}-{d}-{e}-{f}@x", "-" * 500) is None
    assert fit("{a}-{b}", "1/2-3") is None
