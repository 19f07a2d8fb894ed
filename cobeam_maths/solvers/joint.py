"""Newton's method on all the beam vectors at once, for an iteration of Algorithm 1.

Stations that take turns on one bound converge slowly where they are tightly coupled, as near
max-min. This is the vector step of `fast` with the coupling in the Hessian, and is likewise
trusted only once the certificate confirms it. Arrays have one batch axis, B.
"""

from dataclasses import replace

import numpy as np

from cobeam_maths.solvers import fast
from cobeam_maths.solvers.fast import Vector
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


def _climb(Q: np.ndarray, at: Bars, beams: np.ndarray) -> np.ndarray:
    start = _evaluate(Q, at, beams.copy().view(float))
    return fast.climb(_step, Q, at, start, np.ones(len(Q)), MAX_TRIALS).w.view(complex)


def _evaluate(Q: np.ndarray, at: Bars, w: np.ndarray) -> Vector:
    """The bound at beams (B, K, n). Its curvature is (B, user, station, station)."""
    images = Q.reshape(*w.shape[:2], -1, Q.shape[-1]) @ w.view(complex)[..., None]
    images = images.reshape(Q.shape[:-1]).view(float)
    T = np.maximum((images @ w[..., None])[..., 0], 0.0)
    value, slope, curvature = joint_bound(at, T)
    slope *= (np.vecdot(abs(slope), T) > fast.SLIGHT)[..., None]  # a faded beam stays as it is
    point = fast.vector_at(w, images, T, (value, slope, curvature), 5 * fast.TOLERANCE)
    return replace(point, unsettled=np.any(point.unsettled, axis=-1))


def _step(Q: np.ndarray, at: Bars, point: Vector, length: np.ndarray) -> Vector:
    """The beams after a share `length` of Newton's step, within the power limits."""
    live = np.any(point.slope, axis=-1)
    shift = point.multiplier + fast.DAMPING * point.residual / length[:, None] + fast.LEAST_SHIFT
    w = point.w + length[:, None, None] * _direction(_hessian(Q, point, live, shift), point, live)
    return _evaluate(Q, at, w / np.sqrt(np.maximum(np.vecdot(w, w), 1.0))[..., None])


def _hessian(Q: np.ndarray, point: Vector, live: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """(B, K n, K n). A station that is not live gets an identity block."""
    images = point.images * live[..., None, None]
    draws, stations, _, size = images.shape
    weighted = point.curvature.swapaxes(1, 2)[..., None] * (2.0 * images).swapaxes(1, 2)[:, None]
    hessian = images.mT @ weighted.reshape(draws, stations, stations, -1)
    G = fast.gradient_matrix(Q.reshape(-1, *Q.shape[2:]), point.slope.reshape(-1, stations))
    blocks = np.einsum("bkmkn->bkmn", hessian.reshape(draws, stations, size, stations, size))
    blocks += fast.negated_real_form(G).reshape(blocks.shape)
    np.einsum("bkmm->bkm", blocks)[...] += np.where(live, shift, 1.0)[..., None]
    return hessian.reshape(draws, stations * size, -1)


def _direction(hessian: np.ndarray, point: Vector, live: np.ndarray) -> np.ndarray:
    """Newton's step (B, K, n) within each station's linearised power limit."""
    w, gradient = point.w, point.gradient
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
