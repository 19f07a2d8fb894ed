"""Run a built-in method on many networks at once, with no messages: for sweeps and centres."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from beamforming.draws import Problems
from beamforming.methods.registry import METHODS
from beamforming.outcome import Outcome
from beamforming.solvers.registry import SOLVERS


def solve(
    Q: np.ndarray,
    settings: Any,
    *,
    weights: ArrayLike,
    outage: ArrayLike,
    start: ArrayLike | None = None,
) -> list[Outcome]:
    """Solve the scaled networks Q (B, K, K, Nt, Nt) as a run with these `Settings` would.

    weights: (K,) or (B, K). outage: one number or (K,). start: beams (B, K, Nt) in place of MRT.
    A user with no direct link is left out of the utility.
    """
    if not len(Q):
        return []
    problems = Problems.of(Q, weights, outage, start)
    method = METHODS[settings.algorithm].build(settings, [Q.shape[-1]] * Q.shape[1])
    outcomes = method.solve_batch(problems)
    for outcome in outcomes:
        if SOLVERS[settings.solver].always_failed(outcome.turns, outcome.uncertified):
            outcome.failure = "the CVXPY solver failed on every solve: use the solver fast"
    return outcomes
