"""The schemes that move covariances, so that one node can run a method on the whole network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from beamforming import packing
from beamforming.draws import Problems
from beamforming.interface import CENTRE, Move, Phase, Schedule, Turn
from beamforming.methods.common import BuiltIn, SelfScored
from beamforming.methods.registry import entry_of
from beamforming.outcome import Outcome


class _Shipping(SelfScored):
    runs: ClassVar[type[BuiltIn]]
    """The method that is run on the covariances, once they are in one place."""

    @property
    def low_rank(self) -> bool:
        return entry_of(self.settings.algorithm).low_rank

    def values(self, uploaded: int) -> int:
        """All that the scheme sends, if one copy of every row takes `uploaded` values."""
        raise NotImplementedError

    def pack(self, turn: Turn) -> np.ndarray:
        if self.low_rank:
            values = packing.pack_low_rank(turn.row, turn.station)
        else:
            values = packing.pack_full(turn.row)
        if self.settings.warm_start:
            return np.r_[values, turn.beam.real, turn.beam.imag]
        return values

    def upload(self, turn: Turn) -> Move:
        return Move(send=dict.fromkeys(turn.to, self.pack(turn)))

    def solve(self, turn: Turn, rows: Mapping[int, np.ndarray]) -> Outcome:
        users, widest, warm = turn.stations, max(self.antennas), self.settings.warm_start
        Q = np.zeros((1, users, users, widest, widest), complex)
        start = np.zeros((1, users, widest), complex)
        for k, n in enumerate(self.antennas):
            values = rows[k]
            if warm:
                values, real, imag = np.split(values, [-2 * n, -n])
                start[0, k, :n] = real + 1j * imag
            if self.low_rank:
                Q[0, k, :, :n, :n] = packing.unpack_low_rank(values, n, k, users)
            else:
                Q[0, k, :, :n, :n] = packing.unpack_full(values, n)
        problems = Problems.of(Q, turn.weights, turn.outage, start if warm else None)
        return self.runs(self.settings).solve_batch(problems)[0]

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        Q, stations = problems.Q, problems.network.stations
        uploaded = np.full(len(Q), Q[0].size)
        if self.low_rank:
            Q, uploaded = Q.copy(), np.zeros(len(Q), int)
            for draw, k in np.ndindex(len(Q), stations):
                row = Q[draw, problems.network.links_from(k)]
                values = packing.pack_low_rank(row, k)
                row[:] = packing.unpack_low_rank(values, Q.shape[-1], k, stations)
                uploaded[draw] += len(values)
        if problems.start is not None:
            uploaded += 2 * problems.start[0].size
        outcomes = self.runs(self.settings).solve_batch(replace(problems, Q=Q))
        for outcome, count in zip(outcomes, uploaded.tolist(), strict=True):
            outcome.values = self.values(count)
            outcome.values_history = [outcome.values] * len(outcome.history)
        return outcomes


def _log(outcome: Outcome) -> dict[str, Any]:
    """How the local solve went, for the result."""
    return {
        "history": [float(value) for value in outcome.history],
        "converged": outcome.stop == "converged",
        "turns": int(outcome.turns),
        "uncertified": int(outcome.uncertified),
        "drift": float(outcome.drift),
        "history_is_estimate": outcome.history_is_estimate,
    }


class AtCentre(_Shipping):
    """K² Nt² values up to a control centre, and K (2 Nt + 1) down."""

    def values(self, uploaded: int) -> int:
        return uploaded + sum(2 * n + 1 for n in self.antennas)

    def schedule(self, stations: int) -> Schedule:
        return Schedule(
            opening=[
                Phase(self.upload, to=[CENTRE]),
                Phase(self.decide, movers=[CENTRE], to="all"),
                Phase(self.adopt),
            ]
        )

    def decide(self, turn: Turn) -> Move:
        outcome = self.solve(turn, turn.heard)
        send = {
            k: np.r_[outcome.beams[k, :n].real, outcome.beams[k, :n].imag, outcome.rates[k]]
            for k, n in enumerate(self.antennas)
        }
        return Move(send=send, state={"solved": _log(outcome)})

    def adopt(self, turn: Turn) -> Move:
        values = turn.heard[CENTRE]
        real, imag = np.split(values[:-1], 2)
        return Move(beam=real + 1j * imag, state={"rate": float(values[-1])})


class Everywhere(_Shipping):
    """K² (K − 1) Nt² values, and every station solves the whole problem."""

    def values(self, uploaded: int) -> int:
        return uploaded * (len(self.antennas) - 1)

    def schedule(self, stations: int) -> Schedule:
        return Schedule(opening=[Phase(self.upload, to="all"), Phase(self.decide)])

    def decide(self, turn: Turn) -> Move:
        me = turn.station
        # Its own row takes the same trip as the others', so all stations solve the same numbers.
        outcome = self.solve(turn, {**turn.heard, me: self.pack(turn)})
        state = {"rate": float(outcome.rates[me]), "solved": _log(outcome)}
        return Move(beam=outcome.beams[me, : self.antennas[me]], state=state)
