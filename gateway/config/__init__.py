"""YAML in, frozen settings out. Every file that a config names is read and checked as it loads."""

from gateway.config.load import Loaded, load
from gateway.config.root import Config

__all__ = ["Config", "Loaded", "load"]
