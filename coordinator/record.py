"""The plain record with which a run ends: what was decided, and every node's account of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from beamforming.outcome import Outcome
from beamforming.solvers.registry import SOLVERS
from coordinator.roster import Roster
from coordinator.sequencer import Consistent, Mark, Sequencer
from protocol import reals
from protocol.backhaul.ledger import Ledger
from protocol.backhaul.outbox import TRACE_COLUMNS, Outbox
from protocol.codec import ProtocolError
from protocol.job import Job
from protocol.messages import Done


@dataclass(frozen=True)
class Ending:
    """Why a run did not finish."""

    cause: str
    """`interrupted`, `station-lost`, `method-failed` or `solver-failed`."""
    reason: str
    lost: int | None = None
    bad_input: bool = False

    @property
    def stop(self) -> str:
        """The result's `stop`, which has one word for every failure."""
        return "interrupted" if self.cause == "interrupted" else "station-lost"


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


@dataclass(frozen=True)
class Record:
    job: Job
    outcome: Outcome
    """Its beams are in sqrt(W), and NaN where a station was out of reach."""
    ending: Ending | None
    accounts: Mapping[int, Account]
    served: list[bool]
    lost: list[int]
    checkpoints: list[int | None]
    """The block that left each station's beam. None if the run never got past its start."""
    blocks: list[tuple[str, int, int]]
    """The kind, start and round of each block."""
    marks: list[Mark] | None
    """When each entry of the history was known. None if the method has no rounds."""
    hops: int
    times: tuple[float, float, float]
    """When the coordinator began, when all had joined, and when it ended."""
    mrt_rates: np.ndarray | None
    given_start: bool
    solves_agree: bool
    """False if nodes that each solved the whole problem ended at different points."""

    @property
    def complete(self) -> bool:
        """Whether every node's account is in."""
        return len(self.accounts) == len(self.job.agents) + 1


def account(job: Job, node: int, now: float, done: Done, size: int) -> Account:
    """Check a Done. It gives times as seconds ago, so the two clocks need not agree."""
    beam, solves, trace = (reals.from_bytes(data) for data in (done.beam, done.solves, done.trace))
    if (
        not done.ledger.fits(job.stations)
        or len(beam) not in (0, 2 * job.antennas[node] if node >= 0 else 0)
        or len(solves) % 2
        or len(trace) % len(TRACE_COLUMNS)
        or (done.solved and not done.solved.history)
    ):
        raise ProtocolError("the account does not fit the job")
    real, imag = np.split(beam, 2)
    return Account(
        done.ledger,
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


def record_of(
    job: Job,
    sequencer: Sequencer,
    roster: Roster,
    accounts: Mapping[int, Account],
    times: tuple[float, float, float],
    ending: Ending | None,
) -> Record:
    nothing = Consistent(-1, [0.0] * job.stations, 0.0, [0.0], [Mark(-1, 0, 0.0)], False)
    state = sequencer.answer or nothing
    dones = {node: account.done for node, account in accounts.items() if account.done}
    outcome = Outcome(
        beams=_beams(job, accounts),
        rates=np.array(state.rates),
        utility=state.utility,
        history=state.history,
        stop="converged" if state.converged else "max-rounds",
        turns=sum(done.turns for done in dones.values()),
        uncertified=sum(done.uncertified for done in dones.values()),
        drift=max((done.drift for done in dones.values()), default=0.0),
        history_is_estimate=state.history_is_estimate,
    )
    solved = [done.solved for done in dones.values() if done.solved]
    if solved:  # the rounds were those of a local solve
        outcome.history, outcome.drift = solved[0].history, solved[0].drift
        outcome.turns, outcome.uncertified = solved[0].turns, solved[0].uncertified
        outcome.stop = "converged" if solved[0].converged else "max-rounds"
        outcome.history_is_estimate = solved[0].history_is_estimate
    outcome.rounds = len(outcome.history) - 1
    solver = job.settings.solver
    if not ending and SOLVERS[solver].always_failed(outcome.turns, outcome.uncertified):
        reason = f"the solver {solver} stalled or failed on every turn. Use --solver fast."
        ending = Ending("solver-failed", reason)
    given_start = any(member.join.given_start for member in roster.members.values())
    from_mrt = job.method.starts_from_mrt and not given_start and sequencer.opening_rates
    return Record(
        job=job,
        outcome=replace(outcome, stop=ending.stop, failure=ending.reason) if ending else outcome,
        ending=ending,
        accounts=accounts,
        served=roster.served,
        lost=[k for k in (*sequencer.held, ending and ending.lost) if isinstance(k, int)],
        checkpoints=[sequencer.checkpoint(k) for k in range(job.stations)],
        blocks=sequencer.blocks,
        marks=[Mark(*mark) for mark in state.marks] if roster.guard else None,
        hops=max((done.hop for node, done in dones.items() if node >= 0), default=sequencer.hop),
        times=times,
        mrt_rates=np.array(sequencer.opening_rates) if from_mrt else None,
        given_start=given_start,
        solves_agree=np.allclose([one.history[-1] for one in solved], outcome.history[-1], 1e-6, 0),
    )


def _beams(job: Job, accounts: Mapping[int, Account]) -> np.ndarray:
    beams = np.full((job.stations, max(job.antennas)), np.nan, complex)
    for node, account in accounts.items():
        if account.beam is not None:
            beams[node] = np.pad(account.beam, (0, beams.shape[1] - len(account.beam)))
    return beams
