"""What an operator has: scrapes, the list of metrics, and a gateway as a process."""

import asyncio
import os
import re
from contextlib import ExitStack

from prometheus_client.metrics import MetricWrapperBase
from prometheus_client.parser import text_string_to_metric_families

from gateway.telemetry.metrics import Metrics
from tests.support.process import ROOT, events, gateway_process
from tests.support.world import Gateway


def declared():
    """Every metric of ours by its name in a query, with its type and its labels."""
    metrics = Metrics()
    metrics.request("", "", 200, 0)
    for metric in vars(metrics).values():
        if isinstance(metric, MetricWrapperBase) and metric._labelnames:
            metric.labels(*metric._labelnames)
        elif isinstance(metric, dict):
            metric[("",) * 9] += 1  # Values beyond the labels are dropped.
    return {
        family.name + "_total" * (family.type == "counter"): (
            family.type,
            family.samples[0].labels.keys() - {"le"},
        )
        for family in metrics.registry.collect()
        if family.name.startswith("chaingate_")
    }


class Scrape:
    def __init__(self, text):
        self.text = text
        self.samples = [s for each in text_string_to_metric_families(text) for s in each.samples]

    def __call__(self, name, **labels):
        """None if there is no such series."""
        named = (s for s in self.samples if s.name == f"chaingate_{name}")
        values = [s.value for s in named if labels.items() <= s.labels.items()]
        return sum(values) if values else None


async def scrape(world, admin_url):
    return Scrape((await world.call(f"{admin_url}/metrics")).body.decode())


def table(page, heading):
    """The cells of the first table under a heading of a page in docs/."""
    section = (ROOT / "docs" / page).read_text().split(f"# {heading}\n")[1]
    rows = re.search(r"(^\|.*\n)+", section, re.MULTILINE)[0].splitlines()[2:]
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in rows]


def written(world, config):
    """The path of a config whose listeners take free ports."""
    gateway = Gateway(world, world.folder / "process.yaml")
    gateway.write(config)
    return gateway.path


def environment(**variables):
    ours = {name: value for name, value in os.environ.items() if not name.startswith("OTEL_")}
    return ours | variables


async def spawn(world, config, **variables):
    """`chaingate run`, awaited from a thread so that the peers on this loop keep answering."""
    stack, path = ExitStack(), written(world, config)
    world.stack.push_async_callback(asyncio.to_thread, stack.close)
    started = gateway_process(path, env=environment(**variables))
    process = await asyncio.to_thread(stack.enter_context, started)
    process.path, process.events = path, lambda event: events(process.log, event)
    return process


async def exit_code(process):
    return await asyncio.to_thread(process.wait, 60)
