"""Zero forcing for real covariances, which seldom leave a null space: null what leaks most."""

import numpy as np

from cobeam_maths import baselines, factors
from cobeam_maths.interface import Turn
from cobeam_maths.methods.baselines import Mrt

NULLED_SHARE = 0.95


class ZfSubspace(Mrt):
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
