"""The beam with the highest ratio of signal to leakage plus noise. It needs no message."""

import numpy as np

from beamforming import baselines
from beamforming.interface import Turn
from beamforming.methods.baselines import Mrt


class Slnr(Mrt):
    def start(self, turn: Turn) -> np.ndarray:
        return baselines.slnr(turn.row, turn.own_in_row)
