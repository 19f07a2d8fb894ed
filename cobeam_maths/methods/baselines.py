"""The methods in which each station chooses its beam alone, with no message.

MRT and ZF are the paper's. SLNR, subspace ZF and TDMA are not.
"""

import numpy as np

from cobeam_base.errors import InputError
from cobeam_maths import baselines, factors, slots
from cobeam_maths.draws import Problems
from cobeam_maths.interface import Move, Phase, Schedule, Turn
from cobeam_maths.lockstep import BuiltIn, SelfScored
from cobeam_maths.network import NOBODY
from cobeam_maths.slots import Outcome, Transmission

NO_NULL_SPACE = (
    "zero forcing does not exist, as every beam that reaches its user also reaches another. It "
    "needs more antennas, or cross links of lower rank; choose another algorithm."
)

NULLED_SHARE = 0.95


class Mrt(BuiltIn):
    def schedule(self, stations: int) -> Schedule:
        return Schedule()


class Zf(Mrt):
    def start(self, turn: Turn) -> np.ndarray:
        beam, exists = baselines.zf(turn.row, turn.own_in_row)
        if beam.ndim == 1 and not exists and turn.row[turn.own_in_row].any():
            raise InputError(NO_NULL_SPACE)
        return beam

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        """A draw with no null space fails alone."""
        outcomes = super().solve_batch(problems)
        for outcome, weights in zip(outcomes, problems.weights, strict=True):
            blocked = (weights > 0) & ~outcome.beams.any(-1)
            if blocked.any():
                outcome.failure = f"station {blocked.argmax()}: {NO_NULL_SPACE}"
        return outcomes


class Slnr(Mrt):
    """The beam with the highest ratio of signal to leakage plus noise."""

    def start(self, turn: Turn) -> np.ndarray:
        return baselines.slnr(turn.row, turn.own_in_row)


class ZfSubspace(Mrt):
    """Zero forcing for real covariances, which seldom leave a null space: null what leaks most."""

    def start(self, turn: Turn) -> np.ndarray:
        """MRT, orthogonal to the strongest eigenvectors of Σ_{j≠i} Q[i, j].

        They are the fewest that hold 95% of its trace, and at most Nt − 1.
        """
        row, own = turn.row, turn.own_in_row
        values, vectors = np.linalg.eigh(baselines.leakage(row, own))
        values, vectors = np.maximum(values[..., ::-1], 0.0), vectors[..., ::-1]
        held_by_stronger = np.cumsum(values, -1) - values
        nulled = held_by_stronger < NULLED_SHARE * values.sum(-1, keepdims=True)
        nulled &= np.arange(row.shape[-1]) < factors.live_antennas(row).sum(-1, keepdims=True) - 1
        return baselines.best_within(row, own, vectors * ~nulled[..., None, :])[0]


class Tdma(SelfScored):
    """Each user has the air alone for 1/J of the time, with MRT at the same peak power.

    Slot s holds every station's user s, and the stations send in it one at a time.
    """

    def schedule(self, stations: int) -> Schedule:
        return Schedule(opening=[Phase(self.transmit)])

    def transmit(self, turn: Turn) -> Move:
        network = turn.network
        users = network.users_of(turn.station)
        direct = turn.users.searchsorted(users)
        mean = None if turn.mean is None else turn.mean[direct]
        rest_share = np.broadcast_to(turn.rest_share, network.users)[users]
        beams, rates = baselines.alone(
            turn.row[direct], mean, turn.outage[users], rest_share, turn.antenna_limit
        )
        parts = list(zip(users.tolist(), beams, rates.tolist(), strict=True))
        parts += [(NOBODY, np.zeros(turn.row.shape[-1], complex), 0.0)] * network.most_users
        shares = (network.senders / network.users).tolist()
        sent = [Transmission(share, *parts[slot], True) for slot, share in enumerate(shares)]
        return Move(state={"transmissions": [one._asdict() for one in sent]})

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        network, direct = problems.network, problems.network.direct_link
        mean = None if problems.mean is None else problems.mean[:, direct]
        limits = problems.antenna_limits[network.serving]
        beams, alone = baselines.alone(
            problems.Q[:, direct], mean, problems.outage, problems.rest_share, limits
        )
        outcomes = []
        for b, weights in enumerate(problems.weights):
            sent = [
                slot._replace(rates=np.where(slot.users == NOBODY, 0.0, alone[b, slot.users]))
                for slot in slots.equal_slots(network, beams[b], in_turn=True)
            ]
            outcomes.append(Outcome.of_slots(sent, weights, self.settings.beta))
            outcomes[-1].values_history = [0]
        return outcomes
