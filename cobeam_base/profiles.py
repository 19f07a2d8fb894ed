"""The named kinds of backhaul link, and the figures that describe one."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Profile:
    """One direction of a link. Jitter is uniform within ± `jitter_ms`; loss is per segment."""

    delay_ms: float = 0.0
    jitter_ms: float = 0.0
    rate_mbps: float = math.inf
    loss: float = 0.0


PROFILES = {
    "none": Profile(),
    "ideal": Profile(0.0025, 0, 10_000),
    "fibre": Profile(5, 0, 100),
    "dsl": Profile(30, 0, 10),
    "wireless": Profile(20, 15, 50),
}
RANGES = {"delay_ms": (0, 6e4), "jitter_ms": (0, 6e4), "rate_mbps": (1e-3, 1e7), "loss": (0, 0.5)}
