"""The schemes that move covariances, so that one node can run a method on the whole network.

That node is a control centre, or else every station. The functions at the end turn covariances,
beams and transmissions into the real values that travel.

The low-rank form drops eigenvalues below 1e-5 of the noise, and the receiver adds that much back to
cross links.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from cobeam_maths.draws import Problems
from cobeam_maths.interface import CENTRE, HubMethod, Move, Phase, Schedule, Turn
from cobeam_maths.lockstep import BuiltIn, SelfScored
from cobeam_maths.methods.hub import HubPricing
from cobeam_maths.methods.pricing import Pricing
from cobeam_maths.methods.sca import Algorithm1
from cobeam_maths.slots import Outcome, Transmission, assemble_slots, transmissions

LEFT_OUT = 1e-5
"""The low-rank form drops eigenvalues below this share of the noise."""
ROUNDING = 1e-13
"""An eigenvalue below this share of the largest is rounding error."""
TRANSMISSION_FACTS = 4
"""The values of a transmission beside its beam."""


class _Shipping(SelfScored):
    """A station uploads its row, then any direct rays, then any start that the user gave."""

    runs: ClassVar[type[BuiltIn]]
    """The method that is run on the covariances, once they are in one place."""

    @property
    def schedules_users(self) -> bool:
        return issubclass(self.runs, HubMethod)

    def values(self, uploaded: int, outcome: Outcome) -> int:
        """All that the scheme sends, if one copy of every upload takes `uploaded` values."""
        raise NotImplementedError

    def steps(self, outcome: Outcome) -> int:
        """How many stations' steps the solve took, so that a fixed cost is fair to every scheme."""
        if issubclass(self.runs, Algorithm1):  # each of its problems moves every station
            return max(outcome.turns, 1) * len(self.antennas)
        # In a round of a hub's method, each station takes a step, and the hub one for each.
        return max(outcome.turns, 1) * (2 if issubclass(self.runs, HubMethod) else 1)

    def pack(self, turn: Turn) -> np.ndarray:
        direct = turn.network.is_direct[turn.network.links_from(turn.station)]
        parts = [pack_row(turn.row, direct, self.low_rank, turn.mean is not None)]
        if turn.mean is not None:
            parts.append(pack_vectors(turn.mean))
        if self.settings.warm_start and self.schedules_users:
            parts.append(pack_transmissions(turn.given))
        elif self.settings.warm_start:
            parts.append(pack_vectors(turn.beam))
        return np.concatenate(parts)

    def upload(self, turn: Turn) -> Move:
        return Move(send=dict.fromkeys(turn.to, self.pack(turn)))

    def solve(self, turn: Turn, uploads: Mapping[int, np.ndarray]) -> Outcome:
        network, widest = turn.network, max(self.antennas)
        Q = np.zeros((1, len(network.link_user), widest, widest), complex)
        mean = None if turn.mean is None else np.zeros(Q.shape[:3], complex)
        given = []
        for k, n in enumerate(self.antennas):
            links = network.links_from(k)
            direct = network.is_direct[links]
            values = uploads.get(k, np.empty(0))  # a station with no link has nothing to send
            Q[0, links, :n, :n], values = unpack_row(values, n, direct, self.low_rank)
            if mean is not None:
                rays, values = np.split(values, [2 * n * len(direct)])
                mean[0, links, :n] = unpack_vectors(rays, n)
            if self.settings.warm_start and self.schedules_users:
                given.append(unpack_transmissions(values, n))
            elif self.settings.warm_start:
                given.append([Transmission(1.0, k, unpack_vectors(values, n)[0], 0.0)])
        problems = Problems.of(
            network, Q, turn.weights, turn.outage, mean, turn.rest_share, turn.antenna_limits
        )
        problems.given = assemble_slots(given, widest)
        return self._run(problems)[0]

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        Q, network, rays = problems.Q, problems.network, problems.mean is not None
        uploaded = np.full(len(Q), Q[0].size)
        if self.low_rank:
            Q, uploaded = Q.copy(), np.zeros(len(Q), int)
            for draw, k in np.ndindex(len(Q), network.stations):
                links = network.links_from(k)
                row, direct = Q[draw, links], network.is_direct[links]
                values = pack_row(row, direct, True, rays)
                row[:] = unpack_row(values, Q.shape[-1], direct, True)[0]
                uploaded[draw] += len(values)
        if problems.mean is not None:
            uploaded += 2 * problems.mean[0].size
        outcomes = self._run(replace(problems, Q=Q))
        for outcome, count in zip(outcomes, uploaded.tolist(), strict=True):
            outcome.values = self.values(count, outcome)
            outcome.values_history = [outcome.values] * len(outcome.history)
        return outcomes

    def _run(self, problems: Problems) -> list[Outcome]:
        return self.runs(self.settings, self.antennas).solve_batch(problems)


class AtCentre(_Shipping):
    """K² Nt² values up to a control centre, and K (2 Nt + 1) down: each beam and its rate."""

    def schedule(self, stations: int) -> Schedule:
        return Schedule(
            opening=[
                Phase(self.upload, to=[CENTRE]),
                Phase(self.decide, movers=[CENTRE], to="all"),
                Phase(self.adopt),
            ]
        )

    def values(self, uploaded: int, outcome: Outcome) -> int:
        if self.schedules_users:
            each = [2 * n + TRANSMISSION_FACTS for n in self.antennas]
            return uploaded + len(outcome.slots) * sum(each)
        return uploaded + sum(2 * n + 1 for n in self.antennas)

    def decide(self, turn: Turn) -> Move:
        outcome, send = self.solve(turn, turn.heard), {}
        for k, n in enumerate(self.antennas):
            if self.schedules_users:
                send[k] = pack_transmissions(transmissions(outcome.slots, k, n))
            else:
                send[k] = np.append(pack_vectors(outcome.beams[k, :n]), outcome.rates[k])
        return Move(send=send, state={"solved": outcome.convergence()}, steps=self.steps(outcome))

    def adopt(self, turn: Turn) -> Move:
        values, antennas = turn.heard[CENTRE], turn.row.shape[-1]
        if self.schedules_users:
            sent = unpack_transmissions(values, antennas)
            return Move(state={"transmissions": [one._asdict() for one in sent]})
        beam = unpack_vectors(values[:-1], antennas)[0]
        return Move(beam=beam, state={"rate": float(values[-1])})


class Everywhere(_Shipping):
    """K² (K − 1) Nt² values, and every station solves the whole problem."""

    def schedule(self, stations: int) -> Schedule:
        return Schedule(opening=[Phase(self.upload, to="all"), Phase(self.decide)])

    def values(self, uploaded: int, outcome: Outcome) -> int:
        return uploaded * (len(self.antennas) - 1)

    def decide(self, turn: Turn) -> Move:
        me = turn.station
        # Its own row takes the same trip as the others', so all stations solve the same numbers.
        outcome = self.solve(turn, {**turn.heard, me: self.pack(turn)})
        state = {"rate": float(outcome.rates[me]), "solved": outcome.convergence()}
        beam = outcome.beams[me, : self.antennas[me]]
        return Move(beam=beam, state=state, steps=self.steps(outcome))


class Central(AtCentre):
    """The paper's scheme 2."""

    runs = Algorithm1


class CentralPricing(AtCentre):
    runs = Pricing


class Exchange(Everywhere):
    """The paper's scheme 1."""

    runs = Algorithm1


class CentralHub(AtCentre):
    """A centre that gets the covariances, and runs the same maths."""

    runs = HubPricing


class HubOnEqualSlots(CentralHub):
    """The hub's maths on the terms of a user's method: one set of beams in each equal slot."""

    schedules_users = False

    def _run(self, problems: Problems) -> list[Outcome]:
        settings = replace(self.settings, algorithm="central-hub", slots=1)  # type: ignore[type-var]
        return HubPricing(settings, self.antennas).solve_batch(problems)


def pack_vectors(vectors: np.ndarray) -> np.ndarray:
    """Complex vectors (..., Nt), each as its real and then its imaginary parts."""
    return np.concatenate([vectors.real, vectors.imag], -1).ravel()


def unpack_vectors(values: np.ndarray, antennas: int) -> np.ndarray:
    parts = values.reshape(-1, 2, antennas)
    return parts[:, 0] + 1j * parts[:, 1]


def pack_transmissions(sent: Sequence[Transmission]) -> np.ndarray:
    rows = [[one.share, one.user, one.rate, one.in_turn, *pack_vectors(one.beam)] for one in sent]
    return np.array(rows, float).ravel()


def unpack_transmissions(values: np.ndarray, antennas: int) -> list[Transmission]:
    rows = values.reshape(-1, TRANSMISSION_FACTS + 2 * antennas)
    facts, beams = np.split(rows, [TRANSMISSION_FACTS], 1)
    return [
        Transmission(share, int(user), beam, rate, bool(in_turn))
        for (share, user, rate, in_turn), beam in zip(
            facts.tolist(), unpack_vectors(beams, antennas), strict=True
        )
    ]


def pack_row(row: np.ndarray, direct: np.ndarray, low_rank: bool, rays: bool) -> np.ndarray:
    """A station's covariances (M, Nt, Nt). `direct` (M,) marks the links to its own users.

    In full, a matrix is Nt² reals: real parts on and above the diagonal, imaginary parts below.
    In low-rank form it is its rank r, then a trapezoid R with Q ≈ Rᴴ R: 1 + 2 Nt r − r² reals.
    """
    if not low_rank:
        return (np.triu(row.real) + np.tril(row.imag, -1)).ravel()
    parts = [np.empty(0)]
    for sizes, vectors, is_direct in zip(*np.linalg.eigh(row), direct, strict=True):
        least = LEFT_OUT
        if is_direct:
            # A weak direct link must survive, so its threshold is relative too. Beside a direct
            # ray it loses nothing, as less fading would promise a higher rate.
            least = ROUNDING * sizes[-1] if rays else LEFT_OUT * min(sizes[-1], 1.0)
        kept = sizes > least
        rank = int(kept.sum())
        factor = np.linalg.qr((vectors[:, kept] * np.sqrt(sizes[kept])).conj().T).R
        factor = factor * np.exp(-1j * np.angle(factor.diagonal()))[:, None]
        above = factor[np.triu_indices(rank, 1, len(sizes))]
        parts += [np.array([rank]), factor.diagonal().real, above.real, above.imag]
    return np.concatenate(parts)


def unpack_row(
    values: np.ndarray, antennas: int, direct: np.ndarray, low_rank: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The row at the head of `values`, and the values that follow it.

    A cross link is overstated by what the low-rank form dropped, so that rates stay true.
    """
    shape = len(direct), antennas, antennas
    if not low_rank:
        packed, values = np.split(values, [np.prod(shape)])
        packed = packed.reshape(shape)
        real, imag = np.triu(packed, 1), np.tril(packed, -1)
        return np.triu(packed) + real.mT + 1j * (imag - imag.mT), values
    row = np.zeros(shape, complex)
    for link, is_direct in zip(row, direct, strict=True):
        rank = int(values[0])
        index = np.triu_indices(rank, 1, antennas)
        ends = np.cumsum([rank, len(index[0]), len(index[0])])
        diagonal, real, imag, values = np.split(values[1:], ends)
        factor = np.eye(rank, antennas, dtype=complex) * diagonal[:, None]
        factor[index] = real + 1j * imag
        link[:] = factor.conj().T @ factor
        if not is_direct and rank < antennas:
            link += LEFT_OUT * np.eye(antennas)
    return row, values
