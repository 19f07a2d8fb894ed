"""The `fast` solver: try a vector, check the certificate, and fall back on any rank."""

import math

import numpy as np

from cobeam_maths import factors
from cobeam_maths.solvers import any_rank, rank_one
from cobeam_maths.solvers.problem import Objective, gradient_matrix, is_optimal


def maximise(row: np.ndarray, objective: Objective, V: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Climb from V (B, Nt, r), with row (B, M, Nt, Nt). Returns the new V, and `certified` (B,).

    F never falls, so an uncertified answer is still at least as good as the start.
    """
    with np.errstate(all="ignore"):  # trial points may lie outside F's domain
        if V.shape[-1] == 1:
            V, certified = _try_vector(row, objective, V)
        else:
            V, certified = V.copy(), np.zeros(len(V), bool)
            if (some := factors.is_vector(V)).any():
                start = V[some, :, :1]
                V[some, :, :1], certified[some] = _try_vector(
                    row[some], objective.take(some), start
                )
        if np.count_nonzero(certified) < len(V):
            rest = np.flatnonzero(~certified)
            found, certified[rest] = any_rank.maximise(row[rest], objective.take(rest), V[rest])
            V = factors.store(V, rest, found)
    return factors.trim(V), certified


def _try_vector(
    row: np.ndarray, objective: Objective, V: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    point = rank_one.climb(row, objective, V[:, :, 0])
    G = gradient_matrix(row, point.slope)
    if not math.isfinite(point.slope.sum()):
        G[~np.isfinite(point.slope.sum(-1))] = 0.0
    certified = is_optimal(np.linalg.eigvalsh(G)[:, -1], point.slope, point.t)
    return point.w.view(complex)[:, :, None], certified
