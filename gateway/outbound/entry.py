"""What a route knows about one subject."""

import asyncio
from dataclasses import dataclass, field

from gateway.errors import Fault
from gateway.oauth.claims import Claims
from gateway.servers.backoff import Backoff


@dataclass(slots=True)
class AccessToken:
    authorization: bytes = field(repr=False)
    ath: str | None
    """Its hash, if it is bound to our key."""
    asked: Claims
    """The `requested_claims` that it was got with."""
    learned: Claims
    """The entry's `claims` at that time."""
    took_retry: bool
    """Getting it used up the one retry for `insufficient_claims`."""
    expires: float
    refresh_at: float = 0


@dataclass(slots=True)
class Grant:
    token: str = field(repr=False)
    claims: dict[str, object]
    bound: bool
    asked: Claims
    expires: float


@dataclass(slots=True)
class Entry:
    key: bytes
    weight: int = 1
    token: AccessToken | None = None
    claims: Claims = ()
    """What challenges have asked for."""
    refused: Claims = ()
    """What challenges asked for, and the local server would not hear of."""
    grant: Grant | None = None
    refresh_token: str | None = field(default=None, repr=False)
    flight: asyncio.Task[AccessToken] | None = None
    backoff: Backoff | None = None
    renewal_failed_until: float = 0
    """The API refused a new token as it had the old one, so another will not help yet."""

    def hold(self, fault: Fault, until: float) -> None:
        self.backoff = self.backoff or Backoff()
        self.backoff.hold(fault, until)
