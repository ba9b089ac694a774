"""`chaingate schema`."""

import json

import click

from gateway.config import Config


@click.command("schema")
def command() -> None:
    """Print the config's JSON Schema, for completion in editors."""
    schema = {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        **Config.model_json_schema(),
        "patternProperties": {"^x-": {}},
    }
    click.echo(json.dumps(schema, indent=2))
