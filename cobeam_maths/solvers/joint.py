"""Newton's method on all the beam vectors at once, for an iteration of Algorithm 1.

Stations that take turns on one bound converge slowly where they are tightly coupled, as near
max-min. This is the vector step of `fast` with the coupling in the Hessian, and is likewise
trusted only once the certificate confirms it. Arrays have one batch axis, B.
"""

from dataclasses import dataclass

import numpy as np

from cobeam_maths.draws import Batched
from cobeam_maths.solvers import fast
from cobeam_maths.surrogate import Bars, joint_bound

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


@dataclass
class _Point(Batched):
    """All the beams, each as n = 2 Nt interleaved reals, and the bound there."""

    w: np.ndarray  # (B, K, n)
    images: np.ndarray  # (B, K, K, n): Q[k, j] w_k
    value: np.ndarray  # (B,): F
    slope: np.ndarray  # (B, station, user): F′, and 0 at a station that is not live
    curvature: np.ndarray  # (B, user, station, station): −F″
    live: np.ndarray  # (B, K): a faded beam is not, and stays as it is
    gradient: np.ndarray  # (B, K, n): G w
    multiplier: np.ndarray  # (B, K): μ, the price of power
    residual: np.ndarray  # (B, K): ‖G w − μ w‖ / ‖w‖
    unsettled: np.ndarray  # (B,)


def _evaluate(Q: np.ndarray, at: Bars, w: np.ndarray) -> _Point:
    draws, stations, _, antennas, _ = Q.shape
    images = Q.reshape(draws, stations, -1, antennas) @ w.view(complex)[..., None]
    images = images.reshape(draws, stations, stations, antennas).view(float)
    T = np.maximum((images @ w[..., None])[..., 0], 0.0)
    value, slope, curvature = joint_bound(at, T)
    live = np.vecdot(abs(slope), T) > 0.5 * fast.TOLERANCE
    slope *= live[..., None]
    gradient = (slope[:, :, None] @ images)[:, :, 0]
    power, along = np.where(live, np.vecdot(w, w), 1.0), np.vecdot(slope, T)
    multiplier = np.maximum(along, 0.0) / power
    error = gradient - multiplier[..., None] * w
    residual = np.sqrt(np.vecdot(error, error) / power)
    unsettled = ((residual > fast.RESIDUAL) | (multiplier - along > 5 * fast.TOLERANCE)).any(-1)
    return _Point(
        w, images, value, slope, curvature, live, gradient, multiplier, residual, unsettled
    )


def _climb(Q: np.ndarray, at: Bars, beams: np.ndarray) -> np.ndarray:
    result = beams.copy().view(float)
    active, length = np.arange(len(Q)), np.ones(len(Q))
    point = _evaluate(Q, at, result.copy())
    for _ in range(MAX_TRIALS):
        left = point.unsettled
        if not left.any():
            break
        if not left.all():
            Q, at, point = Q[left], at.take(left), point.take(left)
            active, length = active[left], length[left]
        shift = point.multiplier + fast.DAMPING * point.residual / length[:, None] + 1e-9
        w = point.w + length[:, None, None] * _step(_hessian(Q, point, shift), point)
        trial = _evaluate(Q, at, w / np.sqrt(np.maximum(np.vecdot(w, w), 1.0))[..., None])
        failed = ~(trial.value >= point.value - fast.ROUNDING)
        if failed.any():
            trial.put(failed, point.take(failed))
        point, length = trial, np.where(failed, fast.BACKTRACK * length, 1.0)
        result[active] = point.w
    return result.view(complex)


def _hessian(Q: np.ndarray, point: _Point, shift: np.ndarray) -> np.ndarray:
    """(B, K n, K n). A station that is not live gets an identity block."""
    images = point.images * point.live[..., None, None]
    draws, stations, _, size = images.shape
    weighted = point.curvature.swapaxes(1, 2)[..., None] * (2.0 * images).swapaxes(1, 2)[:, None]
    hessian = images.mT @ weighted.reshape(draws, stations, stations, -1)
    G = fast.gradient_matrix(Q.reshape(-1, *Q.shape[2:]), point.slope.reshape(-1, stations))
    blocks = np.einsum("bkmkn->bkmn", hessian.reshape(draws, stations, size, stations, size))
    blocks += fast.negated_real_form(G).reshape(blocks.shape)
    np.einsum("bkmm->bkm", blocks)[...] += np.where(point.live, shift, 1.0)[..., None]
    return hessian.reshape(draws, stations * size, -1)


def _step(hessian: np.ndarray, point: _Point) -> np.ndarray:
    """Newton's step (B, K, n) within each station's linearised power limit."""
    w, gradient, live = point.w, point.gradient, point.live
    draws, stations, _ = w.shape
    identity = np.eye(stations)
    normals = (w[..., None] * identity[:, None]).reshape(draws, -1, stations)
    solved = fast.solve_each(hessian, np.concatenate([gradient.reshape(draws, -1, 1), normals], -1))
    reach = normals.mT @ solved
    excess, coupling = reach[..., :1] - 0.5 * (1.0 - np.vecdot(w, w))[..., None], reach[..., 1:]
    tight = (excess > 0) & live[..., None]
    for _ in range(4):  # find which limits bind
        prices = fast.solve_each(np.where(tight & tight.mT, coupling, identity), excess * tight)
        found = np.where(tight, prices, excess - coupling @ prices) * live[..., None] > 0
        if (found == tight).all():
            break
        tight = found
    return (solved[..., :1] - solved[..., 1:] @ np.maximum(prices, 0.0)).reshape(w.shape)
