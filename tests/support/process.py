"""The installed `chaingate` command, and other people's programs, as processes."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
CHAINGATE = str(Path(sys.executable).with_name("chaingate"))


def need(found, reason):
    """A missing peer skips the test on a user's machine, and fails it in CI."""
    if not found:
        (pytest.fail if os.getenv("CI") else pytest.skip)(reason)
    return found


def chaingate(*arguments, **options):
    command = [CHAINGATE, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=90, **options)


def wait_for(condition, process, log, timeout=60):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert process.poll() is None, f"it exited with {process.returncode}:\n{log.read_text()}"
        assert time.monotonic() < deadline, f"it was not ready in time:\n{log.read_text()}"
        time.sleep(0.02)
    return result


def listening(port):
    with socket.socket() as sock:
        return sock.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(command, log, port=None, **options):
    """A process that writes to the file `log`, and is ready once it listens on `port`."""
    with log.open("w") as output:
        process = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            **options,
        )
    try:
        if port:
            wait_for(lambda: listening(port), process, log)
        yield process
    finally:
        process.terminate()
        try:
            process.wait(10)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def events(log, event):
    whole_lines = log.read_text().split("\n")[:-1]
    lines = (json.loads(line) for line in whole_lines if line.startswith("{"))
    return [line for line in lines if line["event"] == event]


@contextmanager
def gateway_process(config, prefix=(), **options):
    """`chaingate run` on a config file. The process has `log`, and `urls` by role."""
    log = config.with_suffix(".log")
    with running([*prefix, CHAINGATE, "run", "--config", config], log, **options) as process:
        (started,) = wait_for(lambda: events(log, "started"), process, log)
        roles = started.keys() & {"outbound", "inbound", "token_service", "admin"}
        process.log, process.urls = log, {role: f"http://{started[role]}" for role in roles}
        yield process
