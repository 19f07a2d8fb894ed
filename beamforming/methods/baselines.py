"""Schemes in which each station chooses its beam alone."""

import numpy as np

from beamforming import baselines
from beamforming.interface import Move, Phase, Schedule, Turn
from beamforming.methods.common import BuiltIn, SelfScored, as_factor
from beamforming.outage import rayleigh
from cobeam_base.errors import InputError


class Mrt(BuiltIn):
    def schedule(self, stations: int) -> Schedule:
        return Schedule()


class Zf(Mrt):
    def start(self, turn: Turn) -> np.ndarray:
        beam, exists = baselines.zf(turn.row, turn.station)
        if not exists and turn.row[turn.station].any():
            raise InputError(
                f"zero forcing does not exist at station {turn.station}: every beam that reaches "
                "its user also reaches another. It needs more antennas, or cross links of lower "
                "rank; choose another algorithm."
            )
        return beam


class Tdma(SelfScored):
    def schedule(self, stations: int) -> Schedule:
        return Schedule(opening=[Phase(self.score)])

    def score(self, turn: Turn) -> Move:
        gain = rayleigh.gains(turn.row, as_factor(turn.beam))[turn.station]
        rate = baselines.tdma_rate(gain, turn.outage[turn.station], turn.stations)
        return Move(state={"rate": float(rate)})
