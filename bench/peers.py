"""Other people's servers, each as one process with one worker and no access log."""

import json
import time
from pathlib import Path
from string import Template

from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from bench.domains import API, key_set
from bench.stage import Process, Stage, require
from tests.support.jose import Key

_CONFIGS = Path(__file__).with_name("configs")


def _config(stage: Stage, name: str, port: int, **values: object) -> Path:
    template = Template((_CONFIGS / name).read_text())
    # nginx's own variables are left as they are.
    return stage.write(f"{port}-{name}", template.safe_substitute(PORT=port, **values))


def _nginx(stage: Stage, name: str, core: int, **values: object) -> Process:
    port = stage.port()
    site = _config(stage, f"{name}.conf", port, **values)
    config = _config(stage, "nginx-main.conf", port, SITE=site)
    return stage.start(name, [require("nginx"), "-p", stage.folder, "-c", config], port, core)


def upstream(stage: Stage) -> Process:
    return _nginx(stage, "upstream", stage.load_core, FOLDER=stage.folder)


def nginx(stage: Stage, upstream: Process) -> Process:
    return _nginx(stage, "nginx", stage.proxy_core, UPSTREAM=upstream.port)


def envoy(stage: Stage, upstream: Process, key: Key) -> Process:
    port, keys = stage.port(), stage.write("envoy-keys.json", key_set(key))
    values = {"UPSTREAM": upstream.port, "ISSUER": upstream.url, "AUDIENCE": API, "KEYS": keys}
    config = _config(stage, "envoy.yaml", port, **values)
    options = ["--concurrency", "1", "--disable-hot-restart", "--log-level", "error"]
    return stage.start("envoy", [require("envoy"), "-c", config, *options], port, stage.proxy_core)


def haproxy(stage: Stage, upstream: Process, key: Key) -> Process:
    pem = key.private.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)
    port, public = stage.port(), stage.write("haproxy-key.pem", pem.decode())
    values = {"UPSTREAM": upstream.port, "ISSUER": upstream.url, "AUDIENCE": API, "KEY": public}
    config = _config(stage, "haproxy.cfg", port, **values)
    return stage.start("haproxy", [require("haproxy"), "-db", "-f", config], port, stage.proxy_core)


def authgent(stage: Stage, trusted_issuer: str) -> Process:
    port = stage.port()
    uvicorn = Path(require("authgent-server")).resolve().with_name("uvicorn")
    command = [uvicorn, "--factory", "authgent_server.app:create_app", "--no-access-log"]
    process = stage.start(
        "authgent",
        [*command, "--host", "127.0.0.1", "--port", port],
        port,
        stage.proxy_core,
        AUTHGENT_SERVER_URL=f"http://127.0.0.1:{port}",
        AUTHGENT_SECRET_KEY="0" * 64,
        AUTHGENT_DATABASE_URL=f"sqlite+aiosqlite:///{stage.folder}/authgent-{port}.db",
        AUTHGENT_TOKEN_RATE_LIMIT="1000000",
        AUTHGENT_TRUSTED_CHAINING_ISSUERS=json.dumps([trusted_issuer]),
    )
    time.sleep(1)  # Its first clean-up can roll back a client that registers meanwhile.
    return process
