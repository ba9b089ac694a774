"""`chaingate run`."""

import asyncio
import gc
import logging
import os
import resource
import signal
import sys
from contextlib import suppress
from pathlib import Path

import click
import uvloop

from gateway.app import App
from gateway.cli import config_option
from gateway.runtime import Runtime
from gateway.servers import shared
from gateway.telemetry.log import LibraryHandler, Log, Writer


@click.command("run")
@config_option
def command(path: Path) -> None:
    """Run the gateway. SIGHUP reloads, and SIGTERM drains."""
    writer = Writer(sys.stderr.fileno())
    runtime = Runtime(Log(writer))
    writer.on_drop = runtime.telemetry.metrics.log_dropped.inc
    logging.basicConfig(handlers=[LibraryHandler(runtime.telemetry.log)])
    logging.captureWarnings(True)
    _allow_many_files()
    _start_spans(runtime)
    try:
        uvloop.run(_serve(App(path, runtime)))
    finally:
        if runtime.telemetry.spans:
            runtime.telemetry.spans.flush()
        writer.flush()


async def _serve(app: App) -> None:
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, lambda: shared.start(app.reload()))
    await app.start()
    # What is loaded by now stays, and requests make little cyclic garbage: collect seldom.
    gc.collect()
    gc.freeze()
    gc.set_threshold(10_000)
    await stop.wait()
    await app.stop()


def _allow_many_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = 65536 if hard == resource.RLIM_INFINITY else hard
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def _start_spans(runtime: Runtime) -> None:
    endpoint = os.getenv("OTEL_EXPORTER_OTLP_ENDPOINT") or os.getenv(
        "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"
    )
    off = (
        os.getenv("OTEL_SDK_DISABLED", "").lower() == "true"
        or os.getenv("OTEL_TRACES_EXPORTER") == "none"
    )
    if not endpoint or off:
        return
    try:
        from gateway.telemetry.spans import Spans
    except ImportError:
        detail = "an OTLP endpoint is set; install chaingate with its `otel` extra to send spans"
        runtime.telemetry.log.write("warning", "no_spans", detail=detail)
    else:
        runtime.telemetry.spans = Spans()
