"""Have I seen this id? Memory or Redis is asked. When neither can answer, that is a Fault."""

from gateway.replay.store import Backend, ReplayStore

__all__ = ["Backend", "ReplayStore"]
