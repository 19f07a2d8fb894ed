"""How a run stands at one moment, as far as its coordinator knows. A monitor sees only this."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from protocol.backhaul.ledger import Totals
from protocol.job import Job

_MISSED_PROBES = 2.5


class Presence(StrEnum):
    PRESENT = "present"
    AWAITED = "not joined"
    LATE = "late"
    """It has missed two probes, but its deadline has not passed."""
    LEFT_OUT = "left out"
    """Continuous: it answers, but has spoilt an epoch."""
    LOST = "lost"


class Promises(NamedTuple):
    rates: np.ndarray
    """(J,), averaged over the time."""
    utility: float


@dataclass(frozen=True, kw_only=True)
class Glance:
    phase: str
    """`joining`, `solving`, `finishing`, a result's `stop`, or between epochs `idle`."""
    promises: Promises | None
    """Those of a run that ended now, or of the last epoch. None until there are any."""
    presence: dict[int, Presence]
    silent_s: dict[int, float]
    """For each agent that has been heard, and has more to say."""
    waits_for: dict[int, int]
    """The peer whose data each stalled agent lacks."""
    sent: dict[int, Totals]
    """By node, as each last told."""
    round: int
    epoch: int | None = None


def presence_after(silent_s: float, job: Job) -> Presence:
    return Presence.LATE if silent_s > _MISSED_PROBES * job.retry_s else Presence.PRESENT
