"""The bare ES256 operation, which DPoP's cost is held against."""

import os
import time
from dataclasses import dataclass

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec

from bench.load import Sample


@dataclass
class Ecdsa:
    core: int
    verify: bool

    def warm(self, seconds: float) -> None:
        self.round(seconds)

    def round(self, seconds: float) -> Sample:
        key, algorithm = ec.generate_private_key(ec.SECP256R1()), ec.ECDSA(hashes.SHA256())
        message = bytes(400)  # About a proof's header and claims.
        public, signature = key.public_key(), key.sign(message, algorithm)
        count, allowed = max(int(2000 * seconds), 1), os.sched_getaffinity(0)
        os.sched_setaffinity(0, {self.core})
        began = time.thread_time()
        for _ in range(count):
            if self.verify:
                public.verify(signature, message, algorithm)
            else:
                key.sign(message, algorithm)
        each = (time.thread_time() - began) / count
        os.sched_setaffinity(0, allowed)
        return Sample(each * 1e6, 1 / each)
