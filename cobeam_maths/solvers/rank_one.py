"""Newton's method on the beam vector itself: the quick way to the usual, rank-one, optimum.

A step costs one real linear solve of size 2 Nt and no eigendecomposition. The problem is not
concave in the vector, so nothing here is trusted until the certificate confirms it.
Complex vectors are read as n = 2 Nt interleaved reals.
"""

from dataclasses import dataclass

import numpy as np

from cobeam_maths.draws import Batched
from cobeam_maths.outage.rayleigh import ONE, ZERO
from cobeam_maths.solvers.problem import ROUNDING, TOLERANCE, Objective, gradient_matrix

MAX_TRIALS = 16
# Of the eigenvector equation. The gap is about its square over G's eigengap.
RESIDUAL = np.array(2e-5)
# This times that residual is added to the Hessian, which keeps it definite on the way.
DAMPING = np.array(0.5)
LEAST_SHIFT = np.array(1e-9)
BACKTRACK = 0.3  # a step that fails is tried again at this share of its length
_SLIGHT = np.array(0.5 * TOLERANCE)  # a rise of F that the certificate will pass over
_UNITS = np.array([[-1.0], [-1.0j]])


@dataclass
class Point(Batched):
    """A beam w, and what Newton's method needs to know there."""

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


def _evaluate(row: np.ndarray, objective: Objective, w: np.ndarray) -> Point:
    draws, links, antennas, _ = row.shape
    images = row.reshape(draws, -1, antennas) @ w.view(complex)[:, :, None]
    images = images.reshape(draws, links, antennas).view(float)
    t = np.maximum(np.vecdot(images, w[:, None]), ZERO)
    value, slope, curvature = objective(t)
    gradient = (slope[:, None] @ images)[:, 0]
    power, along = np.vecdot(w, w), np.vecdot(slope, t)
    multiplier = np.maximum(along, ZERO) / power
    error = gradient - multiplier[:, None] * w
    residual = np.sqrt(np.vecdot(error, error) / power)
    unsettled = (residual > RESIDUAL) | (multiplier - along > _SLIGHT)
    unsettled &= np.vecdot(abs(slope), t) > _SLIGHT  # a faded beam can stay as it is
    return Point(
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


def _step(row: np.ndarray, point: Point, length: np.ndarray) -> np.ndarray:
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
    return w / np.sqrt(np.maximum(np.vecdot(w, w), ONE))[:, None]


def climb(row: np.ndarray, objective: Objective, beams: np.ndarray) -> Point:
    """Climb from beams (B, Nt), and never lower F.

    A draw leaves when it looks optimal, or when the trials run out.
    """
    point = _evaluate(row, objective, beams.copy().view(float))
    return _climb_from(point, row, objective, np.ones(len(row)), MAX_TRIALS)


def _climb_from(
    point: Point, row: np.ndarray, objective: Objective, length: np.ndarray, trials: int
) -> Point:
    while trials and np.count_nonzero(point.unsettled) == len(row):
        trial = _evaluate(row, objective, _step(row, point, length))
        held = trial.value >= point.value - ROUNDING
        if np.count_nonzero(held) < len(row):
            trial.put(~held, point.take(~held))
            length = np.where(held, 1.0, BACKTRACK * length)
        else:
            length.fill(1.0)
        point, trials = trial, trials - 1
    left = point.unsettled.nonzero()[0]
    if trials and left.size:
        rest = _climb_from(point.take(left), row[left], objective.take(left), length[left], trials)
        point.put(left, rest)
    return point
