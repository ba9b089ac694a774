import asyncio
import time


class Clock:
    """Stands still until a test moves it."""

    def __init__(self):
        self.now = float(int(time.time()))

    def __call__(self):
        return self.now

    def advance(self, seconds):
        self.now += seconds


async def until(condition, timeout=10):
    """Wait for something that happens in the background."""
    async with asyncio.timeout(timeout):
        while not (result := condition()):  # noqa: ASYNC110
            await asyncio.sleep(0.005)
    return result
