"""The schemes that move covariances, so that one node can run a method on the whole network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from cobeam_maths import packing
from cobeam_maths.draws import Problems
from cobeam_maths.hub_interface import HubMethod
from cobeam_maths.interface import CENTRE, Move, Phase, Schedule, Turn
from cobeam_maths.methods.common import BuiltIn, SelfScored, rate_direct_rays
from cobeam_maths.network import Network
from cobeam_maths.outcome import Outcome
from cobeam_maths.slots import assembled, transmissions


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

    def pack(self, turn: Turn) -> np.ndarray:
        direct = _is_direct(turn.network, turn.station)
        parts = [packing.pack_row(turn.row, direct, self.low_rank, turn.mean is not None)]
        if turn.mean is not None:
            parts.append(packing.pack_vectors(turn.mean))
        if self.settings.warm_start and self.schedules_users:
            parts.append(packing.pack_transmissions(turn.given))
        elif self.settings.warm_start:
            parts.append(packing.pack_vectors(turn.beam))
        return np.concatenate(parts)

    def upload(self, turn: Turn) -> Move:
        return Move(send=dict.fromkeys(turn.to, self.pack(turn)))

    def solve(self, turn: Turn, uploads: Mapping[int, np.ndarray]) -> Outcome:
        network, widest = turn.network, max(self.antennas)
        Q = np.zeros((1, len(network.link_user), widest, widest), complex)
        mean = None if turn.mean is None else np.zeros(Q.shape[:3], complex)
        start, given = np.zeros((1, network.stations, widest), complex), []
        for k, n in enumerate(self.antennas):
            links, direct = network.links_from(k), _is_direct(network, k)
            values = uploads.get(k, np.empty(0))  # a station with no link has nothing to send
            Q[0, links, :n, :n], values = packing.unpack_row(values, n, direct, self.low_rank)
            if mean is not None:
                rays, values = np.split(values, [2 * n * len(direct)])
                mean[0, links, :n] = packing.unpack_vectors(rays, n)
            if self.settings.warm_start and self.schedules_users:
                given.append(packing.unpack_transmissions(values, n))
            elif self.settings.warm_start:
                start[0, k, :n] = packing.unpack_vectors(values, n)
        problems = Problems.of(network, Q, turn.weights, turn.outage, mean, turn.rest_share)
        if given:
            problems.given = assembled(given, widest)
        elif self.settings.warm_start:
            problems.start = start
        return self._run(problems)[0]

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        Q, network, rays = problems.Q, problems.network, problems.mean is not None
        uploaded = np.full(len(Q), Q[0].size)
        if self.low_rank:
            Q, uploaded = Q.copy(), np.zeros(len(Q), int)
            for draw, k in np.ndindex(len(Q), network.stations):
                row, direct = Q[draw, network.links_from(k)], _is_direct(network, k)
                values = packing.pack_row(row, direct, True, rays)
                row[:] = packing.unpack_row(values, Q.shape[-1], direct, True)[0]
                uploaded[draw] += len(values)
        for vectors in (problems.mean, problems.start):
            if vectors is not None:
                uploaded += 2 * vectors[0].size
        outcomes = self._run(replace(problems, Q=Q))
        for outcome, count in zip(outcomes, uploaded.tolist(), strict=True):
            outcome.values = self.values(count, outcome)
            outcome.values_history = [outcome.values] * len(outcome.history)
        return outcomes

    def _run(self, problems: Problems) -> list[Outcome]:
        outcomes = self.runs(self.settings, self.antennas).solve_batch(problems)
        if not self.schedules_users:
            rate_direct_rays(outcomes, problems, self.settings.beta)
        return outcomes


def _is_direct(network: Network, station: int) -> np.ndarray:
    """Which links of a station's row reach its own users."""
    return network.serving[network.link_user[network.links_from(station)]] == station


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
            each = [2 * n + packing.TRANSMISSION_FACTS for n in self.antennas]
            return uploaded + len(outcome.slots) * sum(each)
        return uploaded + sum(2 * n + 1 for n in self.antennas)

    def decide(self, turn: Turn) -> Move:
        outcome, send = self.solve(turn, turn.heard), {}
        for k, n in enumerate(self.antennas):
            if self.schedules_users:
                send[k] = packing.pack_transmissions(transmissions(outcome.slots, k, n))
            else:
                send[k] = np.append(packing.pack_vectors(outcome.beams[k, :n]), outcome.rates[k])
        return Move(send=send, state={"solved": outcome.convergence()})

    def adopt(self, turn: Turn) -> Move:
        values, antennas = turn.heard[CENTRE], turn.row.shape[-1]
        if self.schedules_users:
            sent = packing.unpack_transmissions(values, antennas)
            return Move(state={"transmissions": [one._asdict() for one in sent]})
        beam = packing.unpack_vectors(values[:-1], antennas)[0]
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
        return Move(beam=outcome.beams[me, : self.antennas[me]], state=state)
