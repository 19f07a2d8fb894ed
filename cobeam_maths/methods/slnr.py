"""The beam with the highest ratio of signal to leakage plus noise. It needs no message."""

import numpy as np

from cobeam_maths import baselines
from cobeam_maths.interface import Turn
from cobeam_maths.methods.baselines import Mrt


class Slnr(Mrt):
    def start(self, turn: Turn) -> np.ndarray:
        return baselines.slnr(turn.row, turn.own_in_row)
