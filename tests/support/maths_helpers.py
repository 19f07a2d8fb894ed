"""Short ways to call the maths from its tests."""

import numpy as np

from beamforming import baselines, batch
from beamforming.outage.rayleigh import gain_table


def solve(Q, algorithm, beta=0.0, **options):
    defaults = {"weights": np.ones(Q.shape[1]), "outage": 0.1, "tolerance": 1e-3, "max_rounds": 100}
    return batch.solve(Q, algorithm=algorithm, beta=beta, **(defaults | options))


def mean_utility(outcomes):
    return np.mean([outcome.utility for outcome in outcomes])


def mrt_state(Q):
    """MRT beams (..., K, Nt) and their gain table."""
    beams = np.stack([baselines.mrt(Q[..., k, :, :, :], k) for k in range(Q.shape[-3])], -2)
    return beams, gain_table(Q, beams)


def assert_monotone(history, slack=1e-6):
    history = np.asarray(history)
    assert (np.diff(history, axis=0) >= -slack * history[1:]).all()
