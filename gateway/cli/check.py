"""`chaingate check`."""

from pathlib import Path

import click

from gateway.cli import config_option
from gateway.config import load
from gateway.config.files import Files


@click.command("check")
@config_option
@click.option("--no-secrets", is_flag=True, help="Do not read secrets, keys or certificates.")
def command(path: Path, no_secrets: bool) -> None:
    """Validate a config, and name each mistake with its line."""
    load(path, Files(path.parent, skip=no_secrets))
    click.echo(f"{path}: ok")
