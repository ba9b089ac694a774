import pytest

from tests.support.token_service import TYPS, Service


@pytest.fixture
async def sts(world):
    """Not yet started, so that a test can give its own settings."""
    return await Service.plan(world)


@pytest.fixture(params=TYPS)
def profile(request):
    return request.param
