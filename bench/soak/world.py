"""The soak's six processes, and what is done to them."""

import asyncio
import json
import sys
from collections import Counter

from bench import domains
from bench.stage import ROOT, Process, Stage
from tests.support.jose import Key

PROFILES = {"id-jag": "always", "txn-chain": "auto", "chaining": "never"}
"""Each with its route's `dpop`."""
_ISSUERS = ("provider", "home", "partner")


class World:
    def __init__(self, stage: Stage) -> None:
        self._stage = stage
        self.keys: dict[str, list[Key]] = {name: [domains.new_key()] for name in _ISSUERS}
        self.rotations: Counter[str] = Counter()
        stage.write("secret", domains.SECRET)
        stage.write("jwks.json", domains.key_set(*self.keys["provider"]))
        port = {name: stage.port() for name in (*_ISSUERS, "api", "inbound", "outbound")}
        url = {name: f"http://127.0.0.1:{number}" for name, number in port.items()}
        routes = [
            # Without the metadata's hint, each subject's claim comes by way of a challenge.
            {"profile": name, "match": {"path": f"/{name}"}, "dpop": dpop}
            | {"resource_metadata": False}
            for name, dpop in PROFILES.items()
        ]
        guard = {"scope": domains.SCOPE, "required_claims": ["email"], "public_url": url["inbound"]}
        guard["claim_headers"] = {"X-User": "sub", "X-Email": "email"}
        configs = {
            "home": domains.home_service(
                port["home"], self._key_files("home"), url["provider"], url["partner"]
            ),
            "partner": domains.partner_service(
                port["partner"],
                self._key_files("partner"),
                {"issuer": url["home"]},
                claims=["email"],
            ),
            "inbound": domains.inbound(
                port["inbound"], {"issuer": url["partner"]}, url["api"], **guard
            ),
            "outbound": domains.outbound(
                port["outbound"], url["home"], url["partner"], url["inbound"], *routes
            ),
        }
        self.processes: dict[str, Process] = {}
        for name in ("provider", "api"):
            command = [sys.executable, "-m", "bench.soak.api", port[name]]
            self.processes[name] = stage.start(
                name, command, port[name], None, PYTHONPATH=str(ROOT)
            )
        for name, config in configs.items():
            self.processes[name] = stage.chaingate(name, config, port[name], None)

    def rotate(self, issuer: str) -> None:
        """A new key signs at once, the last is still published, and the one before is withdrawn."""
        self.keys[issuer] = [domains.new_key(), self.keys[issuer][0]]
        self.rotations[issuer] += 1
        if issuer == "provider":
            self._stage.write("jwks.json", domains.key_set(*self.keys[issuer]))
            return
        config = json.loads((self._stage.folder / f"{issuer}.yaml").read_text())
        config["token_service"]["signing_keys"] = [{"file": n} for n in self._key_files(issuer)]
        self._stage.write(f"{issuer}.yaml", config)

    async def restart(self, name: str, outage: float) -> None:
        process = self.processes[name]
        process.megabytes()  # Fails if it had ended by itself.
        process.kill()
        await asyncio.sleep(outage)
        process.start()
        await asyncio.to_thread(process.wait_until_ready)

    def usage(self) -> dict[str, tuple[float, int]]:
        """Each chaingate process's resident megabytes and open files."""
        return {
            name: (process.megabytes(), process.open_files())
            for name, process in self.processes.items()
            if process.admin_port
        }

    def _key_files(self, issuer: str) -> list[str]:
        return [self._stage.write(f"{key.kid}.pem", key.pem()).name for key in self.keys[issuer]]
