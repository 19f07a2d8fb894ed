"""The best shares of time for some slots, by a primal-dual interior-point method.

The shares x ≥ 0 maximise the β-mean of the rates r = Σ_s x_s R_s. At the optimum each user has
a price y_j ∝ α_j r_j^−β, and every slot with a share is worth the same, Σ_j y_j R_sj = 1. The
other slots fall short of that by z_s.
"""

import numpy as np

from cobeam_maths.utility import mean_rate

GAP = 1e-8  # as a share of the utility
MOST_STEPS = 60
NEEDED = 1e-3  # a slot is sent only if it gives some user this much of its rate


def best_shares(rates: np.ndarray, weights: np.ndarray, beta: float) -> np.ndarray:
    """rates: (B, S, J). weights: (B, J). Returns (B, S), exactly zero for slots that do not pay."""
    draws, slots, _ = rates.shape
    weights = weights * rates.any(1)
    if beta == 0:
        return np.eye(slots)[(rates @ weights[:, :, None])[:, :, 0].argmax(1)]
    shares = np.full((draws, slots), 1 / slots)
    able = weights.any(1)
    rates, weights = rates[able], weights[able] / weights[able].sum(1, keepdims=True)
    # A user who does not count gets the best rate of each slot, and so never holds a share back.
    counted = weights[:, None, :] > 0
    rates = np.where(counted, rates, (rates * counted).max(2, keepdims=True))
    rates = rates / mean_rate(rates.mean(1), weights, beta)[:, None, None]
    x = (_smooth if beta <= 2 else _steep)(rates, weights, beta)
    parts = x[:, :, None] * rates
    needed = (counted & (parts > NEEDED * parts.sum(1, keepdims=True))).any(2)
    x *= needed
    shares[able] = x / x.sum(1, keepdims=True)
    return shares


def _smooth(R: np.ndarray, weights: np.ndarray, beta: float) -> np.ndarray:
    """Maximise ln(mean rate) − Σ x, whose optimum has Σ x = 1."""
    x, z = np.full(R.shape[:2], 1 / R.shape[1]), np.full(R.shape[:2], 0.1)
    step = np.full((len(R), 1), 0.5)
    for _ in range(MOST_STEPS):
        r = _mix(x, R)
        y = weights * r**-beta
        y /= np.vecdot(y, r)[:, None]
        worth = _mix(y, R.mT)
        gap = np.vecdot(x, z)[:, None]
        going = (gap > GAP) | (worth.max(1, keepdims=True) > 1 + 100 * GAP)
        if not going.any():
            break
        aim = _centring(step) * gap / R.shape[1]
        curvature = (R * (beta * y / r)[:, None, :]) @ R.mT
        curvature += (1 - beta) * worth[:, :, None] * worth[:, None, :]
        dx, dz = _newton(curvature, worth - 1, x, z, aim)
        step = _longest_step(dx / x, dz / z) * going
        x, z = x + step * dx, z + step * dz
    return x


def _steep(R: np.ndarray, weights: np.ndarray, beta: float) -> np.ndarray:
    """Give each user its demand (α / y)^(1/β) and a surplus s, in the least time Σ x.

    The prices are variables of their own, as r^−β is too steep. At β = ∞ every demand is 1, and
    this is the linear programme of max-min.
    """
    x = np.full(R.shape[:2], 2 / R.shape[1])
    s = _mix(x, R) / 2
    y = 0.5 / s / _mix(1 / s, R.mT).max(1, keepdims=True)
    z = 1 - _mix(y, R.mT)
    step = np.full((len(R), 1), 0.5)
    for _ in range(MOST_STEPS):
        r, demand = _mix(x, R), (weights / y) ** (1 / beta)
        gap = (np.vecdot(x, z) + np.vecdot(y, s))[:, None]
        unmet = abs((demand + s) / r - 1).max(1, keepdims=True)
        going = (gap > GAP) | (unmet > 1e-5)
        if not going.any():
            break
        aim = np.maximum(_centring(step) * gap, GAP / 10) / sum(R.shape[1:])
        response, shortfall = y / (s + demand / beta), demand + aim / y - r
        curvature = (R * response[:, None, :]) @ R.mT
        dx, dz = _newton(curvature, _mix(y + response * shortfall, R.mT) - 1, x, z, aim)
        dy = response * (shortfall - _mix(dx, R))
        ds = aim / y - s - s * dy / y
        step = _longest_step(dx / x, dz / z, dy / y, ds / s) * going
        x, z, y, s = x + step * dx, z + step * dz, y + step * dy, s + step * ds
    return x


def _mix(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (vectors[:, None, :] @ matrices)[:, 0]


def _newton(
    curvature: np.ndarray, slope: np.ndarray, x: np.ndarray, z: np.ndarray, aim: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step in x and z towards x z = aim."""
    slots = np.arange(x.shape[1])
    # Slots that are alike would make the matrix singular in the last steps.
    curvature[:, slots, slots] = curvature[:, slots, slots] * (1 + 1e-13) + z / x
    dx = np.linalg.solve(curvature, (slope + aim / x)[:, :, None])[:, :, 0]
    return dx, aim / x - z - z * dx / x


def _centring(last_step: np.ndarray) -> np.ndarray:
    """By how much to narrow the gap: the more, the longer the last step was."""
    return np.minimum(0.02 + (1 - last_step) ** 2, 0.5)


def _longest_step(*relative_changes: np.ndarray) -> np.ndarray:
    """At most 1, and short of making any variable zero."""
    return 0.995 / np.maximum(-np.concatenate(relative_changes, 1).min(1, keepdims=True), 0.995)
