"""The `fast` solver: Newton's method, with a certificate of optimality.

It maximises a smooth, concave, separable F(t), where t_j = tr(W Q_j), over W ⪰ 0 with tr W ≤ 1.
With G = Σ F′_j Q_j, the optimum exceeds F by at most gap = max(λmax(G), 0) − tr(G W).

The optimum usually has rank one, so the beam vector w is tried first, read as n = 2 Nt interleaved
reals. A step costs one real linear solve of that size. The problem is not concave in w, so the
answer is trusted only once the gap confirms it.

Otherwise the solver climbs on a factor of any rank, W = V Vᴴ. A real `spare` holds the unused
power, so that (V, spare) lies on the unit sphere. A step costs one eigendecomposition of G.

Arrays have one batch axis, B, and every decision is made draw by draw.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths import factors
from cobeam_maths.draws import Batched
from cobeam_maths.outage.rayleigh import ONE, ZERO, gains

TOLERANCE = 1e-7  # on the gap, as a share of max(Σ |F′_j| t_j, 1)
ROUNDING = 1e-12  # a fall of F by less than this share is noise

MAX_TRIALS = 16
# Of the eigenvector equation. The gap is about its square over G's eigengap.
RESIDUAL = np.array(2e-5)
# This times that residual is added to the Hessian, which keeps it definite on the way.
DAMPING = np.array(0.5)
LEAST_SHIFT = np.array(1e-9)
BACKTRACK = 0.3  # a step that fails is tried again at this share of its length
SLIGHT = np.array(0.5 * TOLERANCE)  # a rise of F that the certificate will pass over
_UNITS = np.array([[-1.0], [-1.0j]])

MAX_STEPS = 80
LENGTHS = (1.0, 0.5, *(0.25**n for n in range(1, 16)))  # of the steps tried in backtracking

Derivatives = tuple[np.ndarray, ...]


class Objective(Protocol):
    """F for a batch of problems, scaled so that 1 is the size of the utility."""

    def __call__(self, t: np.ndarray) -> Derivatives:
        """F (B,), F′ (B, M) and −F″ (B, M) at the gains t (B, M). NaN outside F's domain."""

    def take(self, draws: np.ndarray) -> Self:
        """The same function for some of the draws."""


def gradient_matrix(row: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """G = Σ slope_j Q_j, of shape (B, Nt, Nt)."""
    draws, links, antennas, _ = row.shape
    entries = slope[:, None, :] @ row.reshape(draws, links, antennas * antennas).view(float)
    return entries.view(complex).reshape(draws, antennas, antennas)


def gap(top: np.ndarray, slope: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The most that F can still rise, (B,), given top = λmax(G)."""
    return np.maximum(top, ZERO) - np.vecdot(slope, t)


def is_optimal(top: np.ndarray, slope: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Whether the gap is within the tolerance, (B,)."""
    return gap(top, slope, t) <= TOLERANCE * np.maximum(np.vecdot(abs(slope), t), ONE)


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
                part = row[some], objective.take(some), V[some, :, :1]
                V[some, :, :1], certified[some] = _try_vector(*part)
        if np.count_nonzero(certified) < len(V):
            rest = np.flatnonzero(~certified)
            found, certified[rest] = maximise_any_rank(row[rest], objective.take(rest), V[rest])
            V = factors.store(V, rest, found)
    return factors.trim(V), certified


def _try_vector(
    row: np.ndarray, objective: Objective, V: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    start = _evaluate_vector(row, objective, V[:, :, 0].copy().view(float))
    point = climb(_vector_step, row, objective, start, np.ones(len(row)), MAX_TRIALS)
    G = gradient_matrix(row, point.slope)
    if not math.isfinite(point.slope.sum()):
        G[~np.isfinite(point.slope.sum(-1))] = 0.0
    certified = is_optimal(np.linalg.eigvalsh(G)[:, -1], point.slope, point.t)
    return point.w.view(complex)[:, :, None], certified


# Newton's method on the beam vector


@dataclass
class Vector(Batched):
    """A beam w, and what Newton's method needs to know there. In `joint`, stations follow B."""

    w: np.ndarray  # (B, n)
    images: np.ndarray  # (B, M, n): Q_j w
    t: np.ndarray  # (B, M): the gains
    value: np.ndarray  # (B,): F
    slope: np.ndarray  # (B, M): F′
    curvature: np.ndarray  # (B, M): −F″
    gradient: np.ndarray  # (B, n): G w
    power: np.ndarray  # (B,)
    multiplier: np.ndarray  # (B,): μ, the price of power
    residual: np.ndarray  # (B,): ‖G w − μ w‖ / ‖w‖
    unsettled: np.ndarray  # (B,): w does not look optimal yet


Step = Callable[[np.ndarray, Any, Vector, np.ndarray], Vector]
"""From the links, F, a point and a share of Newton's step (B,), to the point that is tried."""


def _evaluate_vector(row: np.ndarray, objective: Objective, w: np.ndarray) -> Vector:
    images = row.reshape(len(row), -1, row.shape[-1]) @ w.view(complex)[:, :, None]
    images = images.reshape(row.shape[:-1]).view(float)
    t = np.maximum(np.vecdot(images, w[:, None]), ZERO)
    return vector_at(w, images, t, objective(t), SLIGHT)


def vector_at(
    w: np.ndarray, images: np.ndarray, t: np.ndarray, F: Derivatives, slack: ArrayLike
) -> Vector:
    """A beam that could gain over `slack` from more power is unsettled too."""
    value, slope, curvature = F
    gradient = (slope[..., None, :] @ images)[..., 0, :]
    power, along = np.vecdot(w, w), np.vecdot(slope, t)
    multiplier = np.maximum(along, ZERO) / power
    error = gradient - multiplier[..., None] * w
    residual = np.sqrt(np.vecdot(error, error) / power)
    unsettled = (residual > RESIDUAL) | (multiplier - along > slack)
    unsettled &= np.vecdot(abs(slope), t) > SLIGHT  # a faded beam can stay as it is
    return Vector(
        w, images, t, value, slope, curvature, gradient, power, multiplier, residual, unsettled
    )


def negated_real_form(G: np.ndarray) -> np.ndarray:
    """−G (B, Nt, Nt) as a real matrix that acts on interleaved real and imaginary parts."""
    size = 2 * G.shape[-1]
    return (G.conj()[:, :, None] * _UNITS).view(float).reshape(-1, size, size)


def solve_each(matrices: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """A batch of linear solves, in which a singular matrix gives NaN and spares its batch mates."""
    try:
        return np.linalg.solve(matrices, sides)
    except np.linalg.LinAlgError:
        singular = ~(abs(np.linalg.slogdet(matrices)[0]) > 0)[:, None, None]
        regular = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(regular, sides))


def _vector_step(row: np.ndarray, F: Objective, point: Vector, length: np.ndarray) -> Vector:
    """The beam after a share `length` of Newton's step, within the power limit.

    The Hessian is shift − G + 2 Σ |F″_j| Q_j w (Q_j w)ᵀ.
    """
    w, images = point.w, point.images
    draws, size = w.shape
    hessian = (images.mT * (point.curvature + point.curvature)[:, None]) @ images
    hessian += negated_real_form(gradient_matrix(row, point.slope))
    shift = point.multiplier + DAMPING * point.residual / length + LEAST_SHIFT
    diagonal = hessian.reshape(draws, -1)[:, :: size + 1]
    diagonal += shift[:, None]
    sides = np.concatenate([point.gradient, w], 1).reshape(draws, 2, size)
    solved = solve_each(hessian, sides.mT)
    uphill, outward = solved[:, :, 0], solved[:, :, 1]
    along = (w[:, None] @ solved)[:, 0]
    excess = along[:, 0] - 0.5 * (ONE - point.power)
    price = np.maximum(excess / along[:, 1], ZERO)
    w = w + length[:, None] * (uphill - price[:, None] * outward)
    return _evaluate_vector(row, F, w / np.sqrt(np.maximum(np.vecdot(w, w), ONE))[:, None])


def climb(
    step: Step, row: np.ndarray, F: Any, point: Vector, length: np.ndarray, trials: int
) -> Vector:
    """Take `step`s from a point, and never lower F.

    A draw leaves when it looks optimal, or when the trials run out.
    """
    while trials and np.count_nonzero(point.unsettled) == len(row):
        trial = step(row, F, point, length)
        held = trial.value >= point.value - ROUNDING
        if np.count_nonzero(held) < len(row):
            trial.put(~held, point.take(~held))
            length = np.where(held, 1.0, BACKTRACK * length)
        else:
            length.fill(1.0)
        point, trials = trial, trials - 1
    left = point.unsettled.nonzero()[0]
    if trials and left.size:
        rest = climb(step, row[left], F.take(left), point.take(left), length[left], trials)
        point.put(left, rest)
    return point


# Newton's method on a factor of any rank


@dataclass
class _Factor(Batched):
    """A factor V, and F with its derivatives there."""

    V: np.ndarray
    spare: np.ndarray
    t: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray

    def put(self, draws: factors.Index, other: "_Factor") -> None:
        self.V = factors.widen(self.V, other.V.shape[-1])
        super().put(draws, replace(other, V=factors.widen(other.V, self.V.shape[-1])))


def _evaluate_factor(
    row: np.ndarray, objective: Objective, V: np.ndarray, spare: np.ndarray
) -> _Factor:
    norm = np.sqrt(factors.power(V) + spare * spare)
    V = V / norm[:, None, None]
    t = gains(row, V)
    return _Factor(V, spare / norm, t, *objective(t))


def _factor_step(
    row: np.ndarray, point: _Factor, values: np.ndarray, basis: np.ndarray, shift: np.ndarray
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
    identity = np.broadcast_to(np.eye(links + 1), (draws, links + 1, links + 1))
    stacked = np.concatenate([(vectors * root[:, None]).mT, identity], 1)
    span = np.linalg.qr(stacked)[0][:, : root.shape[1]]
    whitened = (gradient * root)[:, :, None]
    step = (whitened - span @ (span.mT @ whitened))[:, :, 0] * root
    change = basis @ np.ascontiguousarray(step[:, :-1]).view(complex).reshape(V.shape)
    return change, step[:, -1], np.vecdot(gradient, step)


def _advance(
    row: np.ndarray, objective: Objective, point: _Factor, values: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """Take one step in place, with backtracking. Returns which draws moved."""
    size = np.vecdot(abs(point.slope), point.t)
    top = np.maximum(values[:, -1], 0.0)
    room = gap(top, point.slope, point.t)
    shift = top + 0.1 * room + 1e-13 * size
    change, spare_change, rise = _factor_step(row, point, values, basis, shift)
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
        trial = _evaluate_factor(row[left], objective.take(left), V, spare)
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


def _is_finite(point: _Factor) -> np.ndarray:
    return np.isfinite(point.value + point.slope.sum(-1) + point.curvature.sum(-1))


def _climb_factor(
    row: np.ndarray, objective: Objective, V: np.ndarray, max_steps: int
) -> tuple[_Factor, np.ndarray]:
    unused = 1.0 - factors.power(V)
    result = _evaluate_factor(row, objective, V, np.sqrt(unused * (unused > 1e-14)))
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


def maximise_any_rank(
    row: np.ndarray, objective: Objective, V: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Climb from V (B, Nt, r). Returns the new V, of the least rank found, and `certified`."""
    point, certified = _climb_factor(row, objective, factors.trim(V), MAX_STEPS)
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
        point, done = _climb_factor(row[draws], objective.take(draws), vector, 6)
        done &= factors.is_vector(point.V) & (point.value >= value[draws] - TOLERANCE)
        V = factors.store(V, draws[done], point.V[done])
        certified[draws[done]] = True
    return factors.trim(V)
