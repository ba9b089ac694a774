""" "Have I seen this id?", asked of memory or of Redis. No answer is a Fault, never a "no"."""

from gateway.replay.store import Backend, ReplayStore

__all__ = ["Backend", "ReplayStore"]
