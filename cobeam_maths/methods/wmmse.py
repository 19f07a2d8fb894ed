"""Weighted MMSE for the sum of outage rates, with the messages of parallel pricing.

1/ξ is concave in the interference, so its tangent turns each rate into a lower bound of the form
log2(1 + signal / (noise + interference)). One WMMSE step on that bound never lowers the sum.
"""

from dataclasses import replace

import numpy as np

from cobeam_maths import factors
from cobeam_maths.interface import Move, Schedule, Turn
from cobeam_maths.methods.pricing import ParallelPricing, prices_heard
from cobeam_maths.outage.rayleigh import LN2, outage_budget, solve_xi, split_column


class Wmmse(ParallelPricing):
    def schedule(self, stations: int) -> Schedule:
        return replace(super().schedule(stations), guard="none")

    def answer(self, turn: Turn) -> Move:
        """w ← (m Q[i,i] + Σ_j π[i,j] Q[i,j] + μ I)⁻¹ α ξ Q[i,i] w / ln 2.

        m = α ξ γ / ((1 + γ) ln 2), where γ is the user's threshold SINR.
        """
        row, own, log_prices = prices_heard(turn)
        gain, interference = split_column(turn.column, turn.own_in_column)
        xi = solve_xi(interference, outage_budget(turn.outage[turn.station]))[0]
        scale, sinr = turn.weights[..., turn.station] * xi / LN2, xi * gain
        costs = np.exp(log_prices)
        costs[..., own] = scale * sinr / (1.0 + sinr)
        matrix = np.einsum("...m,...mab->...ab", costs, row)
        image = (row[..., own, :, :] @ factors.as_factor(turn.beam))[..., 0]
        beam = _within_power(matrix, scale[..., None] * image)
        return Move(beam=beam * factors.live_antennas(row))


def _within_power(matrix: np.ndarray, side: np.ndarray) -> np.ndarray:
    """w = (matrix + μ I)⁻¹ side, for the least μ ≥ 0 that gives ‖w‖ ≤ 1."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-15 * values[..., -1:] + 1e-300)  # what is less is rounding
    parts = (side[..., None, :] @ vectors.conj())[..., 0, :]
    mu = np.maximum(abs(parts) - values, 0.0).max(-1, keepdims=True)
    # 1 / ‖w‖ is concave in μ, so Newton's method rises to the root.
    for _ in range(50):
        shares = (abs(parts) / (values + mu)) ** 2
        power = shares.sum(-1, keepdims=True)
        over = power > 1 + 1e-12
        if not over.any():
            break
        slope = np.where(over, (shares / (values + mu)).sum(-1, keepdims=True), np.inf)
        mu = mu + power * (np.sqrt(power) - 1) / slope
    beam = (vectors @ (parts / (values + mu))[..., None])[..., 0]
    return beam / np.maximum(np.linalg.norm(beam, axis=-1, keepdims=True), 1.0)
