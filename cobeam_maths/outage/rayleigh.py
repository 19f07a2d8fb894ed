"""Gains and outage rates. Every array may have leading batch axes, written `...`.

Everything here takes covariances scaled to unit noise and unit power.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

LN2 = math.log(2)
EPSILON = float(np.finfo(float).eps)
GAIN_FLOOR = 1e-5  # the δ of the paper's (9), in units of the noise
ROUND_DOWN = 1 - 1e-13  # so that rounding never lifts a promise above the true rate
# For inner loops. NumPy converts a Python float anew in each operation, which nearly doubles the
# cost of one on a short array.
ZERO, ONE = np.array(0.0), np.array(1.0)
_LAST_STEP = np.array(1e-7)  # in ln ξ; the next would be under 1e-14


def gains(row: np.ndarray, V: np.ndarray) -> np.ndarray:
    """t[j] = tr(Vᴴ row[j] V). row: (..., K, Nt, Nt). V: (..., Nt, r). Returns (..., K)."""
    *batch, users, antennas, _ = row.shape
    V = np.asarray(V, complex)
    images = row.reshape(*batch, users * antennas, antennas) @ V
    size = antennas * V.shape[-1]
    images = images.reshape(*images.shape[:-2], users, size)
    return np.maximum(np.vecdot(V.reshape(*V.shape[:-2], 1, size), images).real, ZERO)


def gain_error(Q: np.ndarray, power: ArrayLike) -> np.ndarray:
    """The most by which rounding can move a computed gain wᴴ Q w, where ‖w‖² = power. (...).

    Two complex products of length Nt, and the scaling of Q and of w, err by under
    (1.5 Nt + 7) eps |w|ᵀ|Q||w|, and that form is at most ‖w‖² tr Q. In a deep null it reaches the
    noise at about 140 dB of SNR.
    """
    return np.multiply(power, (2 * Q.shape[-1] + 8) * EPSILON * np.einsum("...aa->...", Q.real))


def safe_gains(row: np.ndarray, V: np.ndarray, direct: ArrayLike) -> np.ndarray:
    """`gains` to promise a rate on: rounded down on the `direct` links (..., K), and else up."""
    return gains_with_margins(row, V, safety_margins(row, direct))


def safety_margins(row: np.ndarray, direct: ArrayLike) -> np.ndarray:
    """What `safe_gains` adds to each gain, per unit of power. (..., K)."""
    error = gain_error(row, 1.0)
    return np.where(direct, -error, error)


def gains_with_margins(row: np.ndarray, V: np.ndarray, margins: np.ndarray) -> np.ndarray:
    """`safe_gains`, for a caller that keeps its row's `safety_margins`."""
    entries = V.reshape(*V.shape[:-2], 1, V.shape[-2] * V.shape[-1])
    return np.maximum(gains(row, V) + np.vecdot(entries, entries).real * margins, ZERO)


def has_direct_link(Q: np.ndarray) -> np.ndarray:
    """(..., K): the users whose Q[j, j] is not zero. The others are left out of every utility."""
    return np.einsum("...kkaa->...k", Q).real > 0


def gain_table(Q: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """The `safe_gains` T[k, j] of beams (..., K, Nt). Q: (..., K, K, Nt, Nt)."""
    return safe_gains(Q, np.asarray(beams)[..., None], np.eye(Q.shape[-3], dtype=bool))


def outage_budget(outage: ArrayLike) -> np.ndarray:
    """c = −ln(1 − ε), the paper's −ln ρ."""
    return -np.log1p(np.negative(outage))


def split_table(T: np.ndarray, floor: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Own gains (..., K), and interference (..., user, station) with a zero diagonal."""
    users = T.shape[-1]
    interference = np.maximum(T.mT, floor, order="C")
    interference.reshape(*T.shape[:-2], users * users)[..., :: users + 1] = 0.0
    return T.diagonal(0, -2, -1), interference


def split_column(column: ArrayLike, user: int) -> tuple[np.ndarray, np.ndarray]:
    """One user's own gain (...), and its interference (..., K) with that entry zeroed."""
    interference = np.array(column, float)
    own = interference[..., user].copy()
    interference[..., user] = 0.0
    return own, interference


@cache
def _ones(count: int) -> np.ndarray:
    return np.ones(count)  # a product with this sums a short axis faster than `sum` does


def solve_xi(
    interference: np.ndarray, budget: ArrayLike, guess: np.ndarray | None = None
) -> tuple[np.ndarray, ...]:
    """Solve ξ + Σ_k ln(1 + ξ I_k) = c, which is the logarithm of the paper's (15).

    ξ is the z of (7): the user's threshold SINR is ξ times its own gain.
    interference: (..., n). budget: c, broadcast to (...). Returns ξ (...), the shares
    p_k = ξ I_k / (1 + ξ I_k) (..., n), and D = ξ + Σ p_k (...), the equation's slope in ln ξ.
    """
    ones = _ones(interference.shape[-1])
    lowest = budget / (ONE + interference @ ones)
    xi = lowest if guess is None else np.fmax(guess, lowest)
    # The left side is concave, so every Newton step lands at or below the root. Only the first,
    # from a guess above the root, can go down.
    for steps in range(100):
        loads = interference * xi[..., None]
        shares = loads / (ONE + loads)
        slope = xi + shares @ ones
        step = (budget - xi - np.log1p(loads) @ ones) / slope
        xi = xi + xi * step
        if steps == 0 and guess is not None:
            xi, step = np.maximum(xi, lowest), abs(step)
        if not np.count_nonzero(step > _LAST_STEP):
            break
    return xi, shares, slope


def rate(own: np.ndarray, interference: np.ndarray, outage: ArrayLike) -> np.ndarray:
    """The rate that makes (5b) tight, as in (15), (18) and (39). interference: (..., n)."""
    return np.log1p(solve_xi(interference, outage_budget(outage))[0] * own) * (ROUND_DOWN / LN2)


def rates(T: ArrayLike, outage: ArrayLike) -> np.ndarray:
    """R_j = log2(1 + ξ_j T[j, j]) in bit/s/Hz. T: (..., K, K). outage: (K,). Returns (..., K)."""
    return rate(*split_table(np.asarray(T, float)), outage)


def user_rate(column: ArrayLike, user: int, outage_j: ArrayLike) -> np.ndarray:
    """One user's rate from its column T[:, user], of shape (..., K). Returns (...)."""
    return rate(*split_column(column, user), outage_j)
