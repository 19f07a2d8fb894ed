"""One iteration of the paper's Algorithm 1: every station's covariance is free at once."""

import numpy as np

from beamforming import factors, sca
from beamforming.outage.rayleigh import gains
from beamforming.solvers import conic, joint
from beamforming.solvers.problem import gap, gradient_matrix
from beamforming.surrogate import Bars, bars_at, joint_bound

MAX_SWEEPS = 60
MAX_STALLS = 4  # sweeps that barely narrow the gap; an uncertified turn, being slow, counts twice
TOLERANCE = 1e-5  # on the summed gaps, as a share of the utility


def iterate(
    Q: np.ndarray,
    states: list[np.ndarray],
    T: np.ndarray,
    weights: np.ndarray,
    outage: np.ndarray,
    beta: float,
    solver: str = "fast",
    as_published: bool = False,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Maximise the lower bound on the utility over all the transmit covariances.

    Q: (B, K, K, Nt, Nt). states: K factors (B, Nt, r). T: their gains (B, K, K).
    weights: (B, K). Returns the new states, and whether they are certified as optimal (B,).
    """
    at = bars_at(T, weights, outage, beta)
    if solver == "fast" and not as_published:
        return _solve_fast(Q, states, at)
    new, certified = _solve_conic(Q, states, at, solver, as_published)
    if not as_published:
        worse = sca.lowers_utility(T, table(Q, new), weights, outage, beta)
        new = [factors.store(V, worse, old[worse]) for V, old in zip(new, states, strict=True)]
        certified &= ~worse
    return new, certified


def table(Q: np.ndarray, states: list[np.ndarray]) -> np.ndarray:
    """The gains (B, K, K) of K states."""
    return np.stack([gains(Q[:, k], V) for k, V in enumerate(states)], 1)


def _solve_conic(
    Q: np.ndarray, states: list[np.ndarray], at: Bars, solver: str, as_published: bool
) -> tuple[list[np.ndarray], np.ndarray]:
    new = [np.zeros_like(V[:, :, :1]) for V in states]
    certified = np.ones(len(Q), bool)
    for draw in np.flatnonzero(at.share.any(-1)).tolist():
        rows = {k: Q[draw, k] for k in np.flatnonzero(at.share[draw]).tolist()}
        old = {k: states[k][draw] for k in rows}
        found, certified[draw], _ = conic.solve(rows, old, at, draw, solver, as_published)
        for k, V in found.items():
            new[k] = factors.store(new[k], np.array([draw]), V[None])
    return new, certified


def _solve_fast(
    Q: np.ndarray, states: list[np.ndarray], at: Bars
) -> tuple[list[np.ndarray], np.ndarray]:
    """Try vectors first. Then let the stations take turns until their certificates add up."""
    states = [V * (at.share[:, k, None, None] > 0) for k, V in enumerate(states)]
    vectors = np.flatnonzero(np.all([factors.is_vector(V) for V in states], 0))
    if vectors.size:
        beams = np.stack([V[vectors, :, 0] for V in states], 1)
        beams = joint.climb(Q[vectors], at.take(vectors), beams)
        for k, V in enumerate(states):
            V[vectors, :, 0] = beams[:, k]
    T = table(Q, states)
    gaps = _gap(Q, T, at)
    stalls = np.zeros(len(Q), int)
    for _ in range(MAX_SWEEPS):
        active = np.flatnonzero((gaps > TOLERANCE) & (stalls < MAX_STALLS))
        if not active.size:
            break
        part = at.take(active)
        for k in range(len(states)):
            row = Q[active, k]
            V, done = sca.best_response(row, k, factors.trim(states[k][active]), part, T[active])
            stalls[active] += 2 * ~done
            states[k], T[active, k] = factors.store(states[k], active, V), gains(row, V)
        narrower = _gap(Q[active], T[active], part)
        stalls[active] += narrower > 0.95 * gaps[active]
        gaps[active] = narrower
    return [factors.trim(V) for V in states], gaps <= TOLERANCE


def _gap(Q: np.ndarray, T: np.ndarray, at: Bars) -> np.ndarray:
    """The most that the bound can still rise, (B,): the sum of the stations' gaps."""
    with np.errstate(all="ignore"):
        slope = joint_bound(at, T, curvature=False)[1]
    finite = np.isfinite(slope).all((1, 2))
    slope[~finite] = 0.0
    G = gradient_matrix(factors.flat(Q, 3, complex), factors.flat(slope, 1, float))
    top = np.linalg.eigvalsh(G)[:, -1].reshape(len(Q), -1)
    return np.where(finite, gap(top, slope, T).sum(-1), np.inf)
