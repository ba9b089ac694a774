import asyncio
from contextlib import AsyncExitStack

import aiohttp
import hypothesis
import pytest
import uvloop

from tests.support.clock import Clock
from tests.support.world import World

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=200,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")


def pytest_asyncio_loop_factories(config, item):
    return {"uvloop": uvloop.new_event_loop}


@pytest.fixture
def clock():
    return Clock()


@pytest.fixture
async def world(tmp_path, clock):
    """Starts gateways and their peers on loopback, and afterwards holds every log to two rules."""
    escaped = []
    asyncio.get_running_loop().set_exception_handler(lambda _, context: escaped.append(context))
    async with AsyncExitStack() as stack:
        session = aiohttp.ClientSession(
            auto_decompress=False,
            cookie_jar=aiohttp.DummyCookieJar(),
            timeout=aiohttp.ClientTimeout(total=30),
            max_field_size=65536,
        )
        made = World(tmp_path, clock, stack, await stack.enter_async_context(session))
        yield made
    assert not escaped
    made.check_logs()
