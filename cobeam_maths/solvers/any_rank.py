"""Newton's method on a factor of any rank: the sure way to the optimum.

W = V Vᴴ, and a real `spare` holds the unused power, so that (V, spare) lies on the unit sphere.
A step costs one eigendecomposition of G, which also gives the certificate.
"""

from dataclasses import dataclass, replace

import numpy as np

from cobeam_maths import factors
from cobeam_maths.draws import Batched
from cobeam_maths.outage.rayleigh import gains
from cobeam_maths.solvers.problem import (
    ROUNDING,
    TOLERANCE,
    Objective,
    gap,
    gradient_matrix,
    is_optimal,
)

MAX_STEPS = 80
LENGTHS = (1.0, 0.5, *(0.25**n for n in range(1, 16)))  # of the steps tried in backtracking


@dataclass
class _Point(Batched):
    V: np.ndarray
    spare: np.ndarray
    t: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def put(self, draws: factors.Index, other: "_Point") -> None:
        self.V = factors.widen(self.V, other.V.shape[-1])
        super().put(draws, replace(other, V=factors.widen(other.V, self.V.shape[-1])))


def _at(row: np.ndarray, objective: Objective, V: np.ndarray, spare: np.ndarray) -> _Point:
    norm = np.sqrt(factors.power(V) + spare * spare)
    V = V / norm[:, None, None]
    t = gains(row, V)
    return _Point(V, spare / norm, t, *objective(t))


def _newton_step(
    row: np.ndarray, point: _Point, values: np.ndarray, basis: np.ndarray, shift: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The step in V and in the spare, and the rise that it predicts.

    The Hessian is shift − G, which is diagonal in G's eigenbasis, plus one outer product for
    each gain and one that holds the step to the sphere.
    """
    draws, links = point.t.shape
    V = point.V
    images = np.concatenate([row @ V[:, None], V[:, None]], 1)
    rotated = (basis.conj().mT[:, None] @ images).reshape(draws, links + 1, -1).view(float)
    vectors = np.concatenate([rotated, np.zeros((draws, links + 1, 1))], -1)
    vectors[:, -1, -1] = point.spare
    vectors[:, :-1] -= point.t[:, :, None] * vectors[:, -1:]
    gradient = (point.slope[:, None] @ vectors[:, :-1])[:, 0]
    size = np.vecdot(abs(point.slope), point.t)[:, None]
    vectors *= np.sqrt(np.concatenate([2 * point.curvature, size], -1))[:, :, None]
    diagonal = np.concatenate([values.repeat(2 * V.shape[-1], -1), np.zeros((draws, 1))], -1)
    root = (shift[:, None] - diagonal) ** -0.5
    # Least squares by QR: the normal equations lose the step when the shift is nearly singular.
    stacked = np.concatenate(
        [
            (vectors * root[:, None]).mT,
            np.broadcast_to(np.eye(links + 1), (draws, links + 1, links + 1)),
        ],
        1,
    )
    span = np.linalg.qr(stacked)[0][:, : root.shape[1]]
    whitened = (gradient * root)[:, :, None]
    step = (whitened - span @ (span.mT @ whitened))[:, :, 0] * root
    change = basis @ np.ascontiguousarray(step[:, :-1]).view(complex).reshape(V.shape)
    return change, step[:, -1], np.vecdot(gradient, step)


def _advance(
    row: np.ndarray, objective: Objective, point: _Point, values: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Take one step in place, with backtracking. Returns which draws moved."""
    size = np.vecdot(abs(point.slope), point.t)
    top = np.maximum(values[:, -1], 0.0)
    room = gap(top, point.slope, point.t)
    shift = top + 0.1 * room + 1e-13 * size
    change, spare_change, rise = _newton_step(row, point, values, basis, shift)
    # Newton cannot leave a face of the cone. When it stalls, G's top eigenvector gets some power.
    fresh = basis[:, :, -1:] * (top > 0)[:, None, None]
    along_fresh = np.vecdot(point.curvature, (gains(row, fresh) - point.t) ** 2)
    portion = np.minimum(0.5, room / along_fresh)
    grow = ~(rise >= 1e-3 * portion * room)
    rise = np.where(grow, portion * room, rise)
    change[grow], spare_change[grow] = 0.0, 0.0
    portion = np.where(grow, portion / (1 - portion), 0.0)
    moved = np.zeros(len(row), bool)
    left = np.arange(len(row))
    for length in LENGTHS:
        V = point.V[left] + length * factors.widen(change[left], point.V.shape[-1])
        spare = point.spare[left] + length * spare_change[left]
        if grow[left].any():
            extra = length * portion[left]
            V = np.concatenate([V, np.sqrt(extra)[:, None, None] * fresh[left]], -1)
            spare = np.sqrt(spare * spare + extra * (top[left] == 0))
        trial = _at(row[left], objective.take(left), V, spare)
        needed = 0.1 * length * rise[left] - ROUNDING * np.maximum(size[left], 1.0)
        good = (trial.value - point.value[left] >= needed) & _is_finite(trial)
        point.put(left[good], trial.take(good))
        moved[left[good]] = True
        left = left[~good]
        if not left.size:
            break
    if grow.any():
        point.V = factors.compress(point.V)
    return moved


def _is_finite(point: _Point) -> np.ndarray:
    return np.isfinite(point.value + point.slope.sum(-1) + point.curvature.sum(-1))


def _climb(
    row: np.ndarray, objective: Objective, V: np.ndarray, max_steps: int
) -> tuple[_Point, np.ndarray]:
    unused = 1.0 - factors.power(V)
    result = _at(row, objective, V, np.sqrt(unused * (unused > 1e-14)))
    certified = np.zeros(len(row), bool)
    active = np.flatnonzero(_is_finite(result))
    for steps in range(max_steps + 1):
        if not active.size:
            break
        point = result.take(active)
        values, basis = np.linalg.eigh(gradient_matrix(row[active], point.slope))
        going = ~is_optimal(values[:, -1], point.slope, point.t)
        certified[active] = ~going
        active, point = active[going], point.take(going)
        if not active.size or steps == max_steps:
            break
        moved = _advance(row[active], objective.take(active), point, values[going], basis[going])
        result.put(active, point)
        active = active[moved]
    return result, certified


def maximise(row: np.ndarray, objective: Objective, V: np.ndarray) -> tuple[np.ndarray, ...]:
    """Climb from V (B, Nt, r). Returns the new V, of the least rank found, and `certified`."""
    point, certified = _climb(row, objective, factors.trim(V), MAX_STEPS)
    V = _shed_faint_columns(row, objective, factors.compress(point.V), point.value, certified)
    return factors.reduce_rank(row, V * factors.live_antennas(row)[:, :, None]), certified


def _shed_faint_columns(
    row: np.ndarray, objective: Objective, V: np.ndarray, value: np.ndarray, certified: np.ndarray
) -> np.ndarray:
    """Newton only shrinks a needless column. Drop it where a vector can be certified too."""
    faint = factors.power(V[:, :, 1:]) < 1e-2 * factors.power(V)
    draws = np.flatnonzero(faint & ~factors.is_vector(V))
    if draws.size:
        vector = V[draws, :, :1]
        vector *= np.sqrt(factors.power(V[draws]) / factors.power(vector))[:, None, None]
        point, done = _climb(row[draws], objective.take(draws), vector, 6)
        done &= factors.is_vector(point.V) & (point.value >= value[draws] - TOLERANCE)
        V = factors.store(V, draws[done], point.V[done])
        certified[draws[done]] = True
    return factors.trim(V)
