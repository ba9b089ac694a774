"""Work that several callers wait for, and that survives any one of them leaving."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

T = TypeVar("T")

_running: set[asyncio.Task[Any]] = set()


def start(work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
    """Wait for the task with `asyncio.shield`, or not at all."""
    task = asyncio.create_task(work)
    _running.add(task)  # The loop holds tasks only weakly.
    task.add_done_callback(_finished)
    return task


def _finished(task: asyncio.Task[Any]) -> None:
    _running.discard(task)
    if not task.cancelled():
        task.exception()  # Marks it as seen: the work records its own failure.
