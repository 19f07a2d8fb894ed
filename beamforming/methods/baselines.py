"""The paper's MRT and ZF, and TDMA: schemes in which each station chooses its beam alone."""

import numpy as np

from beamforming import baselines
from beamforming.draws import Problems
from beamforming.interface import Move, Phase, Schedule, Turn
from beamforming.methods.common import BuiltIn, SelfScored
from beamforming.outage.rayleigh import gains
from beamforming.outcome import Outcome
from beamforming.utility import mean_rate
from cobeam_base.errors import InputError


class Mrt(BuiltIn):
    def schedule(self, stations: int) -> Schedule:
        return Schedule()


class Zf(Mrt):
    def start(self, turn: Turn) -> np.ndarray:
        beam, exists = baselines.zf(turn.row, turn.own_in_row)
        if beam.ndim == 1 and not exists and turn.row[turn.own_in_row].any():
            raise InputError(_no_null_space(turn.station))
        return beam

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        """A draw with no null space fails alone."""
        outcomes = super().solve_batch(problems)
        for outcome, weights in zip(outcomes, problems.weights, strict=True):
            blocked = (weights > 0) & ~outcome.beams.any(-1)
            if blocked.any():
                outcome.failure = _no_null_space(int(blocked.argmax()))
        return outcomes


def _no_null_space(station: int) -> str:
    return (
        f"zero forcing does not exist at station {station}: every beam that reaches its user also "
        "reaches another. It needs more antennas, or cross links of lower rank; choose another "
        "algorithm."
    )


class Tdma(SelfScored):
    def schedule(self, stations: int) -> Schedule:
        return Schedule(opening=[Phase(self.score)])

    def score(self, turn: Turn) -> Move:
        rate = _alone(turn.row[turn.station], turn.outage[turn.station], turn.stations)[1]
        return Move(state={"rate": float(rate)})

    def solve_batch(self, problems: Problems) -> list[Outcome]:
        network = problems.network
        beams, rates = _alone(problems.Q[:, network.direct_link], problems.outage, network.users)
        means = mean_rate(rates, problems.weights, self.settings.beta).tolist()
        return [
            Outcome(beams[b], rates[b], mean, [mean], rates[b, None], values_history=[0])
            for b, mean in enumerate(means)
        ]


def _alone(direct: np.ndarray, outage: np.ndarray, users: int) -> tuple[np.ndarray, np.ndarray]:
    """MRT on direct links (..., Nt, Nt), and its rate for 1/J of the time."""
    row = direct[..., None, :, :]
    beam = baselines.mrt(row, 0)
    return beam, baselines.tdma_rate(gains(row, beam[..., None])[..., 0], outage, users)
