"""One station's turn of the paper's Algorithm 2, and the rank-one extraction that ends it."""

import numpy as np
from numpy.typing import ArrayLike

from beamforming import factors
from beamforming.outage.rayleigh import gains, rates, user_rate
from beamforming.solvers import conic, fast
from beamforming.surrogate import Bars, bars_at, station_bound
from beamforming.utility import mean_rate

RANDOM_CANDIDATES = 200
GUARD_SLACK = 1e-7  # CVXPY's answers are accurate to about this share of the utility


def turn(
    row: np.ndarray,
    station: int,
    V: np.ndarray,
    T: np.ndarray,
    weights: ArrayLike,
    outage: ArrayLike,
    beta: float,
    solver: str = "fast",
    as_published: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise the lower bound on the utility over this station's transmit covariance.

    row: (..., K, Nt, Nt). V: (..., Nt, r). T: (..., K, K), whose row `station` holds the gains
    of V. weights: (K,) or (..., K). outage: (K,). beta is finite.
    Returns the new V, and whether it is certified as optimal (...).
    `as_published` always solves in CVXPY, since only that has the δ constraint.
    """
    batch = row.shape[:-3]
    row, V, T = (
        factors.flat(row, 3, complex),
        factors.flat(V, 2, complex),
        factors.flat(T, 2, float),
    )
    weights = factors.flat(np.asarray(weights), 1, float)
    at = bars_at(T, weights, np.asarray(outage), beta)
    if solver == "fast" and not as_published:
        V, certified = best_response(row, station, V, at)
    else:
        conic.check_solver(solver)
        new, certified = _conic_response(row, station, V, at, solver, as_published)
        if not as_published:
            after = T.copy()
            after[:, station] = gains(row, new)
            worse = lowers_utility(T, after, weights * (at.share > 0), outage, beta)
            new, certified = factors.store(new, worse, V[worse]), certified & ~worse
        V = factors.trim(new)
    return V.reshape(batch + V.shape[1:]), certified.reshape(batch)[()]


def lowers_utility(
    before: np.ndarray, after: np.ndarray, weights: np.ndarray, outage: ArrayLike, beta: float
) -> np.ndarray:
    """Whether a change of the gain table (B, K, K) loses more than a solver's rounding, (B,)."""
    old, new = (mean_rate(rates(T, outage), weights, beta) for T in (before, after))
    return new < old * (1 - GUARD_SLACK)


def best_response(
    row: np.ndarray, station: int, V: np.ndarray, at: Bars, T: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise `station_bound(at, station, T)`. A station whose user is left out falls silent."""
    bound = station_bound(at, station, T)
    if np.count_nonzero(at.share[:, station]) == len(V):
        return fast.maximise(row, bound, V)
    new, certified = np.zeros_like(V[:, :, :1]), np.ones(len(V), bool)
    draws = np.flatnonzero(at.share[:, station])
    if draws.size:
        found, certified[draws] = fast.maximise(row[draws], bound.take(draws), V[draws])
        new = factors.store(new, draws, found)
    return new, certified


def _conic_response(
    row: np.ndarray, station: int, V: np.ndarray, at: Bars, solver: str, as_published: bool
) -> tuple[np.ndarray, np.ndarray]:
    new, certified = np.zeros_like(V[:, :, :1]), np.ones(len(V), bool)
    for draw in np.flatnonzero(at.share[:, station]).tolist():
        states, certified[draw], _ = conic.solve(
            {station: row[draw]}, {station: V[draw]}, at, draw, solver, as_published
        )
        new = factors.store(new, np.array([draw]), states[station][None])
    return new, certified


def extract(
    row: np.ndarray,
    station: int,
    V: np.ndarray,
    T: np.ndarray,
    weights: ArrayLike,
    outage: ArrayLike,
    beta: float,
    seed: int,
) -> np.ndarray:
    """A beam vector (..., Nt) for the state V: the best, by the true utility, of random draws.

    A state that is a vector already comes back unchanged. Shapes are those of `turn`.
    """
    batch = row.shape[:-3]
    row, V, T = (
        factors.flat(row, 3, complex),
        factors.flat(V, 2, complex),
        factors.flat(T, 2, float),
    )
    served = factors.flat(np.asarray(weights), 1, float) * (T.diagonal(0, -2, -1) > 0)
    targets = np.broadcast_to(outage, T.shape[-1])
    beams = V[:, :, 0].copy()
    for draw in np.flatnonzero(~factors.is_vector(V)):
        candidates = _candidates(V[draw], np.random.default_rng([seed, station]))
        own_gains = gains(row[draw], candidates[:, :, None])
        found = np.empty_like(own_gains)
        for user, target in enumerate(targets):
            columns = np.tile(T[draw, :, user], (len(candidates), 1))
            columns[:, station] = own_gains[:, user]
            found[:, user] = user_rate(columns, user, target)
        beams[draw] = candidates[np.argmax(mean_rate(found, served[draw], beta))]
    return beams.reshape(*batch, -1)


def _candidates(V: np.ndarray, generator: "np.random.Generator") -> np.ndarray:
    """W's top eigenvector and draws from CN(0, W), all at W's power, as rows."""
    left, sizes, _ = np.linalg.svd(V, full_matrices=False)
    # Drawing through the Hermitian root of W makes the result independent of how W is factored.
    noise = generator.standard_normal((len(V), 2 * RANDOM_CANDIDATES)).view(complex)
    draws = np.concatenate([left[:, :1], (left * sizes) @ (left.conj().T @ noise)], 1)
    draws *= np.any(V, axis=-1, keepdims=True)
    return (draws * (min(np.linalg.norm(sizes), 1.0) / np.linalg.norm(draws, axis=0))).T
