"""Interference pricing: each user's station says what a unit of interference costs the network."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from beamforming import factors
from beamforming.baselines import mrt
from beamforming.outage.rayleigh import (
    LN2,
    gains,
    outage_budget,
    solve_xi,
    split_column,
    split_table,
)
from beamforming.solvers import fast
from beamforming.solvers.problem import gradient_matrix
from beamforming.surrogate import fair

NO_PRICE = -1e9  # stands for ln 0: the price of a user who is off or left out
# At large β a price can outweigh the station's own utility by any factor. Past this one, a whole
# link's cost would drown that utility in rounding error, and the link is nulled already.
HIGHEST_COST = 1e8


def log_prices(
    column: ArrayLike, user: int, weight: ArrayLike, outage_j: ArrayLike, beta: float
) -> np.ndarray:
    """ln π[i, j] for each i, where π[i, j] = α_j R_j^(−β) s_j ξ_j / ((1 + ξ_j T[i, j]) D_j).

    column: T[:, j], (..., K). weight: α_j, scalar or (...). Returns (..., K), always finite.
    """
    return _log_prices(*split_column(column, user), weight, outage_j, beta)


def price_table(T: np.ndarray, weights: ArrayLike, outage: ArrayLike, beta: float) -> np.ndarray:
    """ln π[i, j] for every station and user at once. T and the result are (..., K, K)."""
    return _log_prices(*split_table(T), weights, outage, beta).mT


def _log_prices(
    own: np.ndarray, interference: np.ndarray, weight: ArrayLike, outage_j: ArrayLike, beta: float
) -> np.ndarray:
    xi, shares, slope = solve_xi(interference, outage_budget(outage_j))
    served = (own > 1e-200) & (np.asarray(weight) > 0)
    sinr = xi * np.where(served, own, 1.0)
    level = np.log(np.where(served, weight, 1.0) * xi / ((1.0 + 1.0 / sinr) * slope * LN2))
    if beta:
        level = level - beta * np.log(np.log1p(sinr) / LN2)
    return np.where(served[..., None], level[..., None] + np.log1p(-shares), NO_PRICE)


@dataclass(slots=True)
class _Profit:
    """U(R / R_ref) − cost, as a function of t = (own gain, cost), each (B,)."""

    beta: float
    xi: np.ndarray
    reference: np.ndarray  # R_ref, in nats

    def take(self, draws: np.ndarray) -> "_Profit":
        return _Profit(self.beta, self.xi[draws], self.reference[draws])

    def __call__(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        sinr = self.xi * t[:, 0]
        nats = np.log1p(sinr)
        growth = self.xi / (1.0 + sinr)
        value, pull, curve = nats / self.reference, growth / self.reference, growth
        if self.beta:
            value, marginal = fair(value, self.beta)
            pull, curve = pull * marginal, growth * (1.0 + self.beta / nats)
        slope, bend = np.full(t.shape, -1.0), np.zeros(t.shape)
        slope[:, 0], bend[:, 0] = pull, pull * curve
        return value - t[:, 1], slope, bend


def turn(
    row: np.ndarray,
    own: int,
    V: np.ndarray,
    column: ArrayLike,
    user: int,
    log_prices: ArrayLike,
    weight: ArrayLike,
    outage_j: ArrayLike,
    beta: float,
    caution: ArrayLike = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Maximise α U(log2(1 + ξ t_own)) − Σ_j π_j t_j over the beam.

    row: (..., M, Nt, Nt), the priced links and, at index `own`, the direct one. V: (..., Nt, 1).
    column: (..., K), the gains that reach this station's user; entry `user` is not read.
    log_prices: (..., M). weight, caution: scalars or (...). Each unit of caution halves the step.
    Returns the new V (..., Nt, 1), and whether the undamped answer is certified as optimal (...).
    """
    batch = row.shape[:-3]
    row, old = factors.flat(row, 3, complex), factors.flat(V, 2, complex)[:, :, :1]
    interference = split_column(factors.flat(np.asarray(column), 1, float), user)[1]
    xi = solve_xi(interference, outage_budget(outage_j))[0]
    prices = factors.flat(np.asarray(log_prices), 1, float)
    weights = np.ravel(weight) + np.zeros(len(row))
    served = (weights > 0) & row[:, own].any((1, 2))
    new, certified = np.zeros_like(old), np.ones(len(row), bool)
    if served.any():
        draws = slice(None) if served.all() else served
        new[draws], certified[draws] = _respond(
            row[draws], own, old[draws], xi[draws], prices[draws], weights[draws], beta
        )
    if np.any(caution):
        new = _part_way(old, new, np.where(served, 0.5 ** np.ravel(caution), 1.0))
    return new.reshape(batch + new.shape[1:]), certified.reshape(batch)[()]


def _respond(
    row: np.ndarray,
    own: int,
    V: np.ndarray,
    xi: np.ndarray,
    prices: np.ndarray,
    weight: np.ndarray,
    beta: float,
) -> tuple[np.ndarray, np.ndarray]:
    direct, traces = row[:, own : own + 1], np.einsum("bmaa->bm", row).real
    gain = traces[:, own]  # below β = 1 a user may fade away, so measure against its best rate
    if beta > 0:
        present = gains(direct, V)[:, 0]
        if (off := present < 1e-200).any():  # U′ is infinite at 0, so start from MRT
            V = np.where(off[:, None, None], mrt(row, own)[:, :, None], V)
            present = gains(direct, V)[:, 0]
        gain = present if beta >= 1 else gain
    reference = np.log1p(xi * gain)
    log_utility = np.log(weight) + (1 - beta) * np.log(reference / LN2)
    ceiling = np.log(np.maximum(HIGHEST_COST / np.maximum(traces, 1e-30), 1.0))
    costs = np.exp(np.minimum(prices - log_utility[:, None], ceiling))
    costs[:, own] = 0.0
    # The prices are linear, so all the cross links act as one, and a vector is always optimal.
    pair = np.concatenate([direct, gradient_matrix(row, costs)[:, None]], 1)
    V, certified = fast.maximise(pair, _Profit(beta, xi, reference), V)
    return V[:, :, :1], certified & factors.is_vector(V)


def _part_way(old: np.ndarray, new: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Go a share `length` (B,) of the way between two beams, in direction and in amplitude."""
    overlap = np.vecdot(new[:, :, 0], old[:, :, 0])
    aligned = new * np.exp(1j * np.angle(overlap))[:, None, None]
    mixed = old + length[:, None, None] * (aligned - old)
    before, after, norm = (np.sqrt(factors.power(V)) for V in (old, new, mixed))
    mixed *= ((before + length * (after - before)) / np.maximum(norm, 1e-300))[:, None, None]
    return np.where((length < 1)[:, None, None], mixed, new)
