"""Newton's method on all the beam vectors at once, for an iteration of Algorithm 1.

Stations that take turns on one bound converge slowly where they are tightly coupled, as near
max-min. This is `rank_one` with the coupling in the Hessian, and is likewise trusted only once
the certificate confirms it. Arrays have one batch axis, B.
"""

import numpy as np

from beamforming.solvers.problem import ROUNDING, TOLERANCE, gradient_matrix
from beamforming.solvers.rank_one import DAMPING, RESIDUAL, negated_real_form, solve_each
from beamforming.surrogate import Bars, joint_bound

MAX_TRIALS = 40
MAX_UNKNOWNS = 1024  # beyond this many reals, 2 K Nt, the dense solve costs more than sweeps
CHUNK_ENTRIES = 2**20  # of the Hessians in hand, which bounds the memory


def climb(Q: np.ndarray, at: Bars, beams: np.ndarray) -> np.ndarray:
    """Raise the bound `at` from beams (B, K, Nt), where Q is (B, K, K, Nt, Nt)."""
    draws, stations, antennas = beams.shape
    unknowns = 2 * stations * antennas
    if unknowns > MAX_UNKNOWNS:
        return beams
    size = max(1, CHUNK_ENTRIES // max(unknowns**2, stations**2 * unknowns))
    chunks = [slice(start, start + size) for start in range(0, draws, size)]
    with np.errstate(all="ignore"):  # trial points may lie outside the bound's domain
        return np.concatenate([_climb(Q[c], at.take(c), beams[c]) for c in chunks])


def _evaluate(Q: np.ndarray, at: Bars, x: np.ndarray) -> list[np.ndarray]:
    draws, stations, _, antennas, _ = Q.shape
    images = Q.reshape(draws, stations, -1, antennas) @ x.view(complex)[..., None]
    images = images.reshape(draws, stations, stations, antennas).view(float)
    T = np.maximum((images @ x[..., None])[..., 0], 0.0)
    return [x, images, T, *joint_bound(at, T)]


def _climb(Q: np.ndarray, at: Bars, beams: np.ndarray) -> np.ndarray:
    result = beams.copy().view(float)
    active, length = np.arange(len(Q)), np.ones(len(Q))
    point = _evaluate(Q, at, result.copy())
    for _ in range(MAX_TRIALS):
        x, images, T, _, slope, _ = point
        live = np.vecdot(abs(slope), T) > 0.5 * TOLERANCE  # a faded beam stays as it is
        gradient = (slope[:, :, None] @ images)[:, :, 0] * live[..., None]
        power, along = np.where(live, np.vecdot(x, x), 1.0), np.vecdot(slope, T) * live
        multiplier = np.maximum(along, 0.0) / power
        residual = gradient - multiplier[..., None] * x
        error = np.sqrt(np.vecdot(residual, residual) / power)
        going = ((error > RESIDUAL) | (multiplier - along > 5 * TOLERANCE)).any(-1)
        if not going.any():
            break
        shift = multiplier + DAMPING * error / length[:, None] + 1e-9
        if not going.all():
            Q, at, point = Q[going], at.take(going), [array[going] for array in point]
            active, length, live, gradient, shift = (
                array[going] for array in (active, length, live, gradient, shift)
            )
        step = _step(_hessian(Q, point, shift, live), gradient, point[0], live)
        x = point[0] + length[:, None, None] * step
        trial = _evaluate(Q, at, x / np.sqrt(np.maximum(np.vecdot(x, x), 1.0))[..., None])
        bad = ~(trial[3] >= point[3] - ROUNDING)
        if bad.any():
            for new, old in zip(trial, point, strict=True):
                new[bad] = old[bad]
        point, length = trial, np.where(bad, 0.3 * length, 1.0)
        result[active] = point[0]
    return result.view(complex)


def _hessian(
    Q: np.ndarray, point: list[np.ndarray], shift: np.ndarray, live: np.ndarray
) -> np.ndarray:
    """(B, K n, K n), with n = 2 Nt. A station that is not live gets an identity block."""
    _, images, _, _, slope, bend = point
    draws, stations, _, size = images.shape
    images = images * live[..., None, None]
    weighted = bend.swapaxes(1, 2)[..., None] * (2.0 * images).swapaxes(1, 2)[:, None]
    hessian = images.mT @ weighted.reshape(draws, stations, stations, -1)
    G = gradient_matrix(
        Q.reshape(-1, *Q.shape[2:]), (slope * live[..., None]).reshape(-1, stations)
    )
    blocks = np.einsum("bkmkn->bkmn", hessian.reshape(draws, stations, size, stations, size))
    blocks += negated_real_form(G).reshape(blocks.shape)
    np.einsum("bkmm->bkm", blocks)[...] += np.where(live, shift, 1.0)[..., None]
    return hessian.reshape(draws, stations * size, -1)


def _step(hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Newton's step (B, K, n) within each station's linearised power limit."""
    draws, stations, _ = x.shape
    identity = np.eye(stations)
    normals = (x[..., None] * identity[:, None]).reshape(draws, -1, stations)
    solved = solve_each(hessian, np.concatenate([gradient.reshape(draws, -1, 1), normals], -1))
    reach = normals.mT @ solved
    excess, coupling = reach[..., :1] - 0.5 * (1.0 - np.vecdot(x, x))[..., None], reach[..., 1:]
    tight = (excess > 0) & live[..., None]
    for _ in range(4):  # find which limits bind
        prices = solve_each(np.where(tight & tight.mT, coupling, identity), excess * tight)
        found = np.where(tight, prices, excess - coupling @ prices) * live[..., None] > 0
        if (found == tight).all():
            break
        tight = found
    return (solved[..., :1] - solved[..., 1:] @ np.maximum(prices, 0.0)).reshape(x.shape)
