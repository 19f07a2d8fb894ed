"""The problem that the fast solver takes, and its certificate.

Maximise a smooth, concave, separable F(t), where t_j = tr(W Q_j), over W ⪰ 0 with tr W ≤ 1.
With G = Σ F′_j Q_j, the optimum exceeds F by at most gap = max(λmax(G), 0) − tr(G W).
Arrays have one batch axis, B, and every decision is made draw by draw.
"""

from typing import Protocol, Self

import numpy as np

from cobeam_maths.outage.rayleigh import ONE, ZERO

TOLERANCE = 1e-7  # on the gap, as a share of max(Σ |F′_j| t_j, 1)
ROUNDING = 1e-12  # a fall of F by less than this share is noise


class Objective(Protocol):
    """F for a batch of problems, scaled so that 1 is the size of the utility."""

    def __call__(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
