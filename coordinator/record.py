"""The plain record with which a run ends: what was decided, and every node's account of it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from coordinator.course import Course
from protocol import reals
from protocol.backhaul.outbox import APART, COUNTED, TRACE_COLUMNS, Outbox
from protocol.codec import ProtocolError
from protocol.job import Job
from protocol.messages import Done, Ledger

_COUNTS = ("values", "messages", "bytes")


@dataclass
class Ending:
    """Why the run is being cut short."""

    stop: str
    reason: str
    lost: int | None = None
    bad_input: bool = False


@dataclass(frozen=True)
class Account:
    """What one node says of its part, with its times put on the coordinator's clock."""

    ledger: Ledger
    trace: np.ndarray
    done: Done | None = None
    settled_at: float = 0.0
    solves: np.ndarray | None = None
    beam: np.ndarray | None = None
    size: int = 0


def account(job: Job, node: int, now: float, done: Done, size: int) -> Account:
    """Check a Done. It gives times as seconds ago, so the two clocks need not agree."""
    ledger = done.ledger
    beam, solves, trace = (reals.from_bytes(data) for data in (done.beam, done.solves, done.trace))
    rows = (*ledger.kinds, *ledger.links, *ledger.blocks)
    if (
        (len(ledger.kinds), len(ledger.links)) != (len(COUNTED + APART), job.stations + 2)
        or any(len(row) != len(_COUNTS) for row in rows)
        or len(beam) not in (0, 2 * job.antennas[node] if node >= 0 else 0)
        or len(solves) % 2
        or len(trace) % len(TRACE_COLUMNS)
        or (done.solved and not done.solved.history)
    ):
        raise ProtocolError("the account does not fit the job")
    real, imag = np.split(beam, 2)
    return Account(
        ledger,
        _on_our_clock(now, trace),
        done,
        now - done.settled,
        now - solves.reshape(-1, 2),
        real + 1j * imag if len(beam) else None,
        size,
    )


def own_account(now: float, outbox: Outbox) -> Account:
    return Account(outbox.ledger, _on_our_clock(now, outbox.trace(now)))


def _on_our_clock(now: float, trace: np.ndarray) -> np.ndarray:
    events = trace.reshape(-1, len(TRACE_COLUMNS)).copy()
    events[:, 0] = now - events[:, 0]
    return events


@dataclass(frozen=True)
class Record:
    job: Job
    course: Course
    accounts: Mapping[int, Account]
    served: list[bool]
    expected: int
    times: tuple[float, float, float]
    """When the coordinator began, when all had joined, and when it ended."""
    ending: Ending | None
