"""A chain whose route names a host, behind a gateway that intercepts."""

from tests.support.setups import chain_peers

HOST = "api.chat.example"


async def intercepting(world, *tunnel, host=HOST, **options):
    made = await chain_peers(world, match={"host": host}, **options)
    made.trust_dir, made.key_dir = world.folder / "trust", world.folder / "key"
    made.config["outbound"]["intercept"] = {"trust_dir": "trust", "key_dir": "key"}
    made.config["outbound"]["intercept"]["tunnel"] = list(tunnel)
    return await made.start(world)
