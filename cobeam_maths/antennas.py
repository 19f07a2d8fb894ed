"""A power limit on each antenna, as when every port of an array has an amplifier of its own.

A `limit` is the share of a station's power that one antenna may send: 1 / Nt under `per_antenna`,
and otherwise 1, which the total limit implies. Beams are (..., Nt), in units of √power.
"""

import numpy as np
from numpy.typing import ArrayLike

MULTIPLIER_STEPS, PHASE_STEPS = 20, 10
LEAST_MULTIPLIER = 1e-4


def antenna_limits(per_antenna: ArrayLike, antennas: ArrayLike) -> np.ndarray:
    return np.where(per_antenna, np.divide(1, antennas), 1.0)


def antenna_load(beams: np.ndarray, limit: ArrayLike) -> np.ndarray:
    """(...): the power on each beam's busiest antenna, over the limit."""
    return abs(beams).max(-1, initial=0.0) ** 2 / limit


def overloads(beams: np.ndarray, limit: ArrayLike) -> np.ndarray:
    """(...): whether some antenna is over the limit by more than the last digits."""
    return antenna_load(beams, limit) > 1 + 1e-12


def within_limit(beams: np.ndarray, limit: ArrayLike) -> np.ndarray:
    """The beams, with those that overload an antenna scaled down to fit."""
    excess = np.where(overloads(beams, limit), antenna_load(beams, limit), 1.0)
    return beams / np.sqrt(excess)[..., None]


def equal_gain(direct: np.ndarray, mrt: np.ndarray, limit: float) -> np.ndarray:
    """MRT with every antenna at its limit. Each step aligns the phases, and raises the gain."""
    amplitudes = np.sqrt(limit) * (direct.diagonal(0, -2, -1).real > 0)
    for _ in range(PHASE_STEPS):
        mrt = amplitudes * np.exp(1j * np.angle(_times(direct, mrt)))
    return mrt


def spread_power(
    own: np.ndarray, leakage: np.ndarray, start: np.ndarray, limit: float, basis: np.ndarray
) -> np.ndarray:
    """Maximise vᴴ Q v / (1 + vᴴ L v) over the v whose busiest antenna is at its limit.

    own, leakage: Q and L in each of S slots, (..., S, d, d). start: (..., S, d), the best v under
    a total limit. The beam is basis @ v, for a basis (..., Nt, d).

    Each antenna has a multiplier, the price of its power, which rises while it is busier than the
    others. Together they take the place of the total limit's I. The best v on the way is kept.
    """

    def at_limit(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v = v / np.sqrt(antenna_load(v @ basis.mT, limit))[..., None]
        return v, gain(own, v) / (1 + gain(leakage, v))

    best, highest = at_limit(start)
    # From equal amplitudes, as no step can wake an antenna that is uncorrelated with the others.
    v = np.exp(1j * np.angle(start @ basis.mT)) @ basis.conj()
    multipliers, columns = np.ones((*v.shape[:-1], basis.shape[-2])), basis[..., None, :, :]
    for _ in range(MULTIPLIER_STEPS):
        prices = (columns.conj().mT * multipliers[..., None, :]) @ columns
        v, worth = at_limit(np.linalg.solve(prices + leakage, own @ v[..., None])[..., 0])
        best, highest = np.where((worth > highest)[..., None], v, best), np.fmax(worth, highest)
        multipliers *= abs(v @ basis.mT)
        multipliers /= limit * multipliers.sum(-1, keepdims=True)
        multipliers = np.maximum(multipliers, LEAST_MULTIPLIER)
    return best


def gain(Q: np.ndarray, beams: np.ndarray) -> np.ndarray:
    """wᴴ Q w, (...)."""
    return np.vecdot(beams, _times(Q, beams)).real


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]
