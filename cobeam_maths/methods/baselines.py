"""The paper's MRT and ZF, in which each station chooses its beam alone."""

import numpy as np

from cobeam_base.errors import InputError
from cobeam_maths import baselines
from cobeam_maths.draws import Problems
from cobeam_maths.interface import Schedule, Turn
from cobeam_maths.methods.common import BuiltIn
from cobeam_maths.outcome import Outcome

NO_NULL_SPACE = (
    "zero forcing does not exist, as every beam that reaches its user also reaches another. It "
    "needs more antennas, or cross links of lower rank; choose another algorithm."
)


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
