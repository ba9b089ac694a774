"""What the two commands share."""

import resource
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

import click

from bench.stage import Failed

_BEGAN = time.monotonic()


def progress(message: str) -> None:
    minutes, seconds = divmod(int(time.monotonic() - _BEGAN), 60)
    click.echo(f"{minutes:2}:{seconds:02}  {message}", err=True)


@contextmanager
def running() -> Iterator[None]:
    if sys.platform != "linux":
        raise click.ClickException("This needs Linux: it reads /proc")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the stage is cleared.
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    try:
        yield
    except Failed as failure:
        raise click.ClickException(str(failure)) from None
