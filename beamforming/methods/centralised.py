"""The schemes that move covariances: to a control centre, or from everyone to everyone."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from beamforming import batch
from beamforming.interface import CENTRE, Move, Phase, Schedule, Turn
from beamforming.methods import shipping
from beamforming.methods.common import SelfScored
from beamforming.methods.registry import entry_of


class _Centralised(SelfScored):
    solves_by = "central"

    @property
    def low_rank(self) -> bool:
        return entry_of(self.settings.algorithm).low_rank

    def pack(self, turn: Turn) -> np.ndarray:
        if self.low_rank:
            values = shipping.pack_low_rank(turn.row, turn.station)
        else:
            values = shipping.pack_full(turn.row)
        return np.r_[values, turn.beam.real, turn.beam.imag] if self.settings.warm_start else values

    def upload(self, turn: Turn) -> Move:
        return Move(send=dict.fromkeys(turn.to, self.pack(turn)))

    def solve(self, turn: Turn, rows: Mapping[int, np.ndarray]) -> batch.Outcome:
        users, widest = turn.stations, max(self.antennas)
        network = np.zeros((1, users, users, widest, widest), complex)
        start = np.zeros((1, users, widest), complex)
        for k, n in enumerate(self.antennas):
            values = rows[k]
            if self.settings.warm_start:
                values, real, imag = np.split(values, [-2 * n, -n])
                start[0, k, :n] = real + 1j * imag
            if self.low_rank:
                network[0, k, :, :n, :n] = shipping.unpack_low_rank(values, n, k, users)
            else:
                network[0, k, :, :n, :n] = shipping.unpack_full(values, n)
        names = "beta", "tolerance", "max_rounds", "solver", "as_published", "starts"
        (outcome,) = batch.solve(
            network,
            weights=turn.weights,
            outage=turn.outage,
            seed=turn.seed,
            start=start if self.settings.warm_start else None,
            algorithm=self.solves_by,
            **{name: getattr(self.settings, name) for name in names},
        )
        return outcome


def _log(outcome: batch.Outcome) -> dict[str, Any]:
    """How the local solve went, for the result."""
    return {
        "history": [float(value) for value in outcome.history],
        "converged": outcome.stop == "converged",
        "turns": int(outcome.turns),
        "uncertified": int(outcome.uncertified),
        "drift": float(outcome.drift),
    }


class Central(_Centralised):
    """The paper's scheme 2: K² Nt² values up, K (2 Nt + 1) down."""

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


class CentralPricing(Central):
    solves_by = "pricing"


class Exchange(_Centralised):
    """The paper's scheme 1: K² (K − 1) Nt² values, and every station solves the whole problem."""

    def schedule(self, stations: int) -> Schedule:
        return Schedule(opening=[Phase(self.upload, to="all"), Phase(self.decide)])

    def decide(self, turn: Turn) -> Move:
        me = turn.station
        # Its own row takes the same trip as the others', so all stations solve the same numbers.
        outcome = self.solve(turn, {**turn.heard, me: self.pack(turn)})
        state = {"rate": float(outcome.rates[me]), "solved": _log(outcome)}
        return Move(beam=outcome.beams[me, : self.antennas[me]], state=state)
