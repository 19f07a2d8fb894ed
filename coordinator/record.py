"""What the coordinator tells of a run: how it stands, and at its end every node's account."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec import structs

from cobeam_base.caveats import Basis
from cobeam_base.options import spelt
from cobeam_base.stop import Stop
from cobeam_maths.network import NOBODY
from cobeam_maths.slots import Convergence, Outcome, Transmission
from cobeam_maths.solvers.registry import SOLVERS
from coordinator.hub_sequencer import HubSequencer
from coordinator.mesh_sequencer import MeshSequencer
from coordinator.roster import Presence, Roster
from coordinator.sequencer import Promises
from protocol import reals
from protocol.backhaul.ledger import Ledger, Totals
from protocol.job import Job
from protocol.messages import Done, Finish, ProtocolError, Sent
from protocol.outbox import TRACE_COLUMNS, Outbox, before

Sequencer = MeshSequencer | HubSequencer


@dataclass(frozen=True, kw_only=True)
class RunStatus:
    """How a run stands at one moment. A monitor sees only this."""

    phase: str
    """`joining`, `solving`, `finishing`, a result's `stop`, or between epochs `idle`."""
    promises: Promises | None = None
    """Those of a run that ended now, or of the last epoch. None until there are any."""
    basis: Basis | None = None
    presence: dict[int, Presence] = field(default_factory=dict)
    silent_s: dict[int, float] = field(default_factory=dict)
    """For each agent that has been heard, and has more to say."""
    waits_for: dict[int, int] = field(default_factory=dict)
    """The peer whose data each stalled agent lacks."""
    sent: dict[int, Totals] = field(default_factory=dict)
    """By node, as each last told."""
    round: int = 0
    epoch: int | None = None
    service: "ServiceStatus | None" = None


@dataclass(frozen=True, kw_only=True)
class ServiceStatus:
    """What only a continuous deployment has to tell. The dictionaries are by station."""

    row_age_s: dict[int, float]
    beam_age_s: dict[int, float]
    rows_rejected: dict[int, int]
    epoch_s: float
    unpromised_users: int


@dataclass(frozen=True)
class Ending:
    """Why a run did not finish."""

    cause: Stop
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
    sent: Sequence[Transmission] = ()
    size: int = 0


class Record:
    """All that the coordinator knows of a run that has ended."""

    def __init__(
        self,
        job: Job,
        sequencer: Sequencer,
        roster: Roster,
        accounts: Mapping[int, Account],
        times: tuple[float, float, float],
        ending: Ending | None,
        finish_for: Callable[[int], Finish],
    ):
        """times: when the coordinator began, when all had joined, and when it ended."""
        self.job, self.accounts, self.times = job, accounts, times
        self.complete = len(accounts) == len(job.agents) + 1
        """Whether every node's account is in."""
        dones = {node: account.done for node, account in sorted(accounts.items()) if account.done}
        sent = {node: account.sent for node, account in accounts.items() if account.sent}
        solvers = [[Convergence(*one) for one in d.solved] for d in dones.values() if d.solved]
        ends = [sum(solved.history[-1] for solved in solver) for solver in solvers]
        self.solves_agree = np.allclose(ends, ends[:1], 1e-6, 0)
        """False if nodes that each solved the whole problem ended at different points."""

        self.outcome = outcome = sequencer.outcome(sent, next(iter(solvers), []))
        """Its beams are in sqrt(W), and NaN where a station was out of reach."""
        outcome.turns += sum(done.turns for done in dones.values())
        outcome.uncertified += sum(done.uncertified for done in dones.values())
        outcome.drift = max([outcome.drift, *(done.drift for done in dones.values())])
        self.ending = ending or _solver_failure(job.settings.solver, outcome)
        if self.ending:
            outcome.stop, outcome.failure = self.ending.cause, self.ending.reason
        self.cautious = sequencer.cautious
        """With direct rays: the run ended before their closing exchange, so it promises less."""
        self.unmoved = sequencer.unmoved if isinstance(sequencer, MeshSequencer) else []
        """The stations whose every move in some slot was undone."""

        self.lost = lost_nodes(sequencer, ending)
        self.finishes = {k: finish_for(k) for k in range(job.stations) if k not in sent}
        """What would have been said to each station whose beams are not known."""
        kept = [sequencer.answer_for(k)[0] for k in range(job.stations)]
        self.checkpoints = [blocks[-1] if blocks else None for blocks in kept]
        """The block that left each station's beam. None if the run never got past its start."""

        self.blocks, self.slot_starts = sequencer.state.blocks, sequencer.state.slot_starts
        self.marks = sequencer.marks
        """When each entry of each slot's history was known. None if the method has no rounds."""
        hops = [done.hop for node, done in dones.items() if node >= 0]
        self.hops = max(hops, default=sequencer.state.hop)

        self.served = roster.served
        self.basis: Basis = roster.basis or "model"
        self.given_start = any(member.join.given_start for member in roster.members.values())
        self.mrt_rates = None if self.given_start else _mrt_rates(job, sequencer)
        """(U, J): in each equal slot."""
        self.tdma_rates = _tdma_rates(job, dones)


def check_account(job: Job, node: int, now: float, done: Done, size: int) -> Account:
    """Check a Done. It gives times as seconds ago, so the two clocks need not agree."""
    solves, trace = reals.from_bytes(done.solves), reals.from_bytes(done.trace)
    if (
        not done.ledger.fits(job.stations)
        or len(solves) % 2
        or len(trace) % len(TRACE_COLUMNS)
        or not all(history for history, *_ in done.solved)
        or len(done.solved) > len(job.problems)
        or (done.sent and node < 0)
    ):
        raise ProtocolError("the account does not fit the job")
    return Account(
        ledger=done.ledger,
        trace=before(now, trace),
        done=structs.replace(done, trace=b""),
        settled_at=now - done.settled,
        solves=now - solves.reshape(-1, 2),
        sent=[_transmission(job, node, sent) for sent in done.sent],
        size=size,
    )


def _transmission(job: Job, station: int, sent: Sent) -> Transmission:
    parts, antennas = reals.from_bytes(sent.beam), job.antennas[station]
    own_user = sent.user == NOBODY or sent.user in job.network.users_of(station).tolist()
    if len(parts) != 2 * antennas or not own_user:
        raise ProtocolError("a beam does not fit the job")
    beam = parts[:antennas] + 1j * parts[antennas:]
    return Transmission(sent.share, sent.user, beam, sent.rate, sent.in_turn)


def own_account(outbox: Outbox) -> Account:
    trace = np.reshape(outbox.tracer.events, (-1, len(TRACE_COLUMNS)))
    solves = np.array(outbox.solves) if outbox.solves else None
    return Account(outbox.ledger, trace, solves=solves)


def lost_nodes(sequencer: Sequencer | None, ending: Ending | None) -> list[int]:
    """Those that the run went on without, and the one whose loss ended it."""
    held = list(sequencer.state.held) if sequencer else []
    return [*held, ending.lost] if ending and ending.lost is not None else held


def _solver_failure(solver: str, outcome: Outcome) -> Ending | None:
    if not SOLVERS[solver].always_failed(outcome.turns, outcome.uncertified):
        return None
    reason = f"the solver {solver} stalled or failed on every turn. Use {spelt('solver', 'fast')}."
    return Ending(Stop.SOLVER_FAILED, reason)


def _mrt_rates(job: Job, sequencer: Sequencer) -> np.ndarray | None:
    """The opening's rates are MRT's only for one slot, and under Rayleigh fading."""
    is_plain = job.network.is_one_to_one and not job.rician and job.method.starts_from_mrt
    if is_plain and isinstance(sequencer, MeshSequencer) and sequencer.state.opening_rates:
        return np.array([sequencer.state.opening_rates])
    return None


def _tdma_rates(job: Job, dones: Mapping[int, Done]) -> np.ndarray | None:
    network = job.network
    rates = np.zeros(network.users)
    for station in range(job.stations):
        users = network.users_of(station)
        if station not in dones or len(dones[station].alone) != len(users):
            return None
        rates[users] = dones[station].alone
    return rates / network.users
