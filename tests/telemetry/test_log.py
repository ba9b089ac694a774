"""The log as its reader sees it: through a file, a terminal, and a pipe that stands still."""

import asyncio
import json
import logging
import os
import pty
import re
import subprocess
from datetime import datetime, timedelta

import pytest

from gateway.telemetry.log import LibraryHandler, Log, Writer
from tests.support.clock import until
from tests.support.operating import environment, exit_code, scrape, spawn, written
from tests.support.process import CHAINGATE
from tests.support.setups import guarded_peers


class Reader:
    """A gateway whose log goes to a pipe or a terminal that is read only when a test says so."""

    def __init__(self, world, config, ends):
        self.descriptor, theirs = ends
        self.text = ""
        command = [CHAINGATE, "run", "--config", written(world, config)]
        self.process = subprocess.Popen(command, stderr=theirs, env=environment())
        world.stack.callback(self.process.wait)
        world.stack.callback(self.process.kill)
        world.stack.callback(os.close, self.descriptor)
        os.close(theirs)
        os.set_blocking(self.descriptor, False)

    async def line(self, word):
        def found():
            try:
                self.text += os.read(self.descriptor, 2**20).decode()
            except BlockingIOError:
                return next((line for line in self.text.split("\n")[:-1] if word in line), None)

        return await until(found, 60)


async def test_off_a_terminal_every_line_is_json(world):
    it = await guarded_peers(world)
    process = await spawn(world, it.config)
    name = 'Zoë "\n\x1b[2J\ud800'
    assert (await world.call(process.urls["inbound"], it.token(sub=name, scope=None))).status == 403
    process.terminate()
    assert await exit_code(process) == 0
    lines = [json.loads(line) for line in process.log.read_text().splitlines()]
    assert [line["event"] for line in lines] == ["started", "refusal", "stopping", "stopped"]
    assert lines[1]["subject"] == name
    assert datetime.fromisoformat(lines[0]["time"]).utcoffset() == timedelta(0)


async def test_on_a_terminal_lines_are_for_people_and_carry_no_escapes(world):
    it = await guarded_peers(world)
    reader = Reader(world, it.config, pty.openpty())
    started = await reader.line("started")
    found = re.fullmatch(r"[\d:.]{12} info    started version=\S+ inbound=(\S+)\r", started)
    await world.call(f"http://{found[1]}", it.token(sub="a\n\x1b[2J\x9b", scope=None))
    refusal = await reader.line("refusal")
    assert " audit   refusal role=inbound route=api outcome=insufficient_scope " in refusal
    assert r'subject="a\n\u001b[2J\u009b"' in refusal


@pytest.mark.parametrize("resumes", [True, False])
async def test_a_reader_that_stalls_holds_up_no_request_and_no_exit(world, resumes):
    it = await guarded_peers(world)
    reader = Reader(world, it.config | {"admin": {}, "log": {"access": True}}, os.pipe())
    started = json.loads(await reader.line("started"))
    # Each call writes a refusal and an access line, which fill the pipe and the backlog.
    url, calls = f"http://{started['inbound']}/{'p' * 2000}", 800 if resumes else 40
    token = it.token(sub="s" * 2000, txn="t" * 2000, scope="x" * 2000)
    for _ in range(calls // 20):
        answers = await asyncio.gather(*(world.call(url, token) for _ in range(20)))
        assert {answer.status for answer in answers} == {403}
    assert (await world.call(f"http://{started['inbound']}", it.token())).status == 200
    if resumes:
        dropped = (await scrape(world, f"http://{started['admin']}"))("log_lines_dropped_total")
        assert json.loads(await reader.line("lines_dropped"))["count"] == dropped > 0
        events = [json.loads(line)["event"] for line in reader.text.splitlines()]
        assert events.count("refusal") + events.count("request") + dropped == 2 * calls + 1
    reader.process.terminate()
    assert await exit_code(reader.process) == 0


def test_lines_for_a_reader_that_has_gone_are_counted():
    theirs, ours = os.pipe()
    os.close(theirs)
    writer, dropped = Writer(ours), []
    writer.on_drop = dropped.append
    for _ in range(3):
        Log(writer).write("info", "unread")
    writer.flush(30)
    os.close(ours)
    assert sum(dropped) == 3


def test_a_librarys_exception_is_logged_by_place_and_not_by_message():
    lines = []
    logger = logging.Logger("somelib")
    logger.addHandler(LibraryHandler(Log(lines.append)))
    try:
        raise ValueError("hunter2")
    except ValueError:
        logger.exception("failed on hunter2")
    logger.warning("slow\nhunter2")
    logger.info("chatter")
    crash, warning = lines
    assert (crash["event"], crash["type"]) == ("internal_error", "ValueError")
    assert __file__ in crash["stack"][-1]
    assert (warning["library"], warning["detail"]) == ("somelib", "slow")
    assert "hunter2" not in str(lines)
