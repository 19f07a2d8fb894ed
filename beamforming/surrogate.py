"""The paper's concave lower bound on the utility, with all its scalar variables eliminated.

Bars mark the point of contact. With ρ_j = R_j / R̄_j the bound is

    F = Σ ω_j (ρ_j^(1−β) − 1) / (1 − β),    ρ_j = 1 + σ_j ln(ξ_j t_jj / γ̄_j),

where ω_j ∝ α_j R̄_j^(1−β) sums to 1, σ_j = γ̄_j / ((1 + γ̄_j) ln(1 + γ̄_j)), and ξ_j sees each
cross gain t as t̄ exp(t / t̄ − 1). So F is, to first order, the relative rise of the mean rate.
Arrays have one batch axis, B.
"""

from dataclasses import dataclass

import numpy as np

from beamforming.outage.rayleigh import GAIN_FLOOR, outage_budget, solve_xi, split_table

# Beyond this u = t / t̄ − 1, one link drowns all else and ln ξ falls exactly as −u.
LARGEST_EXPONENT = 100.0
LOWEST_LOG_SHARE = -300.0
_STRAIGHT = np.zeros(())


def fair(ratio: np.ndarray, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """(ρ^(1−β) − 1) / (1 − β) and its slope ρ^(−β), for β > 0. NaN where ρ < 0."""
    logs = np.log(ratio)
    value = logs if beta == 1 else np.expm1((1 - beta) * logs) / (1 - beta)
    return value, np.exp(-beta * logs)


def _weigh(
    share: np.ndarray, elasticity: np.ndarray, beta: float, logs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F (B,), and F′ and −F″ / F′ (B, K), as functions of logs = ln(ξ t / γ̄)."""
    pull = share * elasticity
    if beta == 0:
        return np.vecdot(pull, logs), pull, _STRAIGHT
    ratio = 1.0 + elasticity * logs
    utility, marginal = fair(ratio, beta)
    return np.vecdot(share, utility), pull * marginal, beta * elasticity / ratio


@dataclass(slots=True)
class Bars:
    """The point at which the bound touches the utility."""

    own: np.ndarray  # (B, K) own gains, with 1 in place of 0
    interference: np.ndarray  # (B, user, station) floored cross gains, zero diagonal
    budget: np.ndarray  # (B, K) c
    xi: np.ndarray  # (B, K)
    share: np.ndarray  # (B, K) ω, which is 0 for a user who is left out
    elasticity: np.ndarray  # (B, K) σ, likewise
    beta: float

    def take(self, draws: np.ndarray | slice) -> "Bars":
        """The same point for some of the draws."""
        arrays = self.own, self.interference, self.budget, self.xi, self.share, self.elasticity
        own, interference, budget, xi, share, elasticity = (array[draws] for array in arrays)
        return Bars(own, interference, budget, xi, share, elasticity, self.beta)


def bars_at(T: np.ndarray, weights: np.ndarray, outage: np.ndarray, beta: float) -> Bars:
    """The bars of a gain table T (B, K, K). weights, outage: (K,) or (B, K)."""
    own, interference = split_table(T, GAIN_FLOOR)
    budget = outage_budget(outage) + np.zeros(own.shape)
    xi = solve_xi(interference, budget)[0]
    served = (own > 1e-200) & (weights > 0)
    own = np.where(served, own, 1.0)
    sinr = xi * own
    nats = np.log1p(sinr)
    if beta == 0:
        share = served * weights * nats
    else:
        logs = np.where(served, (1 - beta) * np.log(nats), -1e300)
        logs -= logs.max(-1, keepdims=True)
        # A share that underflowed to 0 would let a step crush that user unnoticed.
        share = served * weights * np.exp(np.maximum(logs, LOWEST_LOG_SHARE))
    share /= share.sum(-1, keepdims=True) + 1e-300
    elasticity = served * sinr / ((1.0 + sinr) * nats)
    return Bars(own, interference, budget, xi, share, elasticity, beta)


@dataclass(slots=True)
class StationBound:
    """F as a function of one station's gains t (B, K), the other stations being fixed."""

    station: int
    beta: float
    bars: np.ndarray  # (B, K) this station's t̄
    interference: np.ndarray  # (B, user, station); this station's column is scratch space
    budget: np.ndarray
    anchor: np.ndarray  # (B, K) the ξ at which ρ = 1
    share: np.ndarray
    elasticity: np.ndarray
    xi: np.ndarray  # the last roots, from which the next search starts

    def take(self, draws: np.ndarray) -> "StationBound":
        """The same function for some of the draws."""
        return StationBound(
            self.station,
            self.beta,
            self.bars[draws],
            self.interference[draws],
            self.budget[draws],
            self.anchor[draws],
            self.share[draws],
            self.elasticity[draws],
            self.xi[draws],
        )

    def __call__(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F (B,), F′ (B, K) and −F″ (B, K). F is NaN or −∞ outside its domain."""
        i = self.station
        relative = t / self.bars
        capped = np.minimum(relative, LARGEST_EXPONENT)
        seen = self.bars * np.exp(capped - 1.0)
        seen[:, i] = 0.0
        self.interference[:, :, i] = seen
        xi, shares, slope = solve_xi(self.interference, self.budget, self.xi)
        self.xi = xi
        spread = shares - shares * shares
        fall = shares[:, :, i] / slope  # −d ln ξ / du
        bend = (spread[:, :, i] * (1.0 - 2.0 * fall) + fall * fall * (xi + spread.sum(-1))) / slope
        logs = np.log(xi / self.anchor) + (capped - relative)
        own = relative[:, i]
        logs[:, i] = np.log(xi[:, i] / self.anchor[:, i] * own)
        fall[:, i] = -1.0 / own
        bend[:, i] = 1.0 / (own * own)
        value, pull, curve = _weigh(self.share, self.elasticity, self.beta, logs)
        if self.beta:
            bend += curve * fall * fall
        pull /= self.bars
        return value, -pull * fall, pull * bend / self.bars


def station_bound(at: Bars, station: int, T: np.ndarray | None = None) -> StationBound:
    """The bound of one station, with the others at the bars, or at the gains T if given."""
    bars = at.interference[:, :, station].copy()
    bars[:, station] = at.own[:, station]
    interference, anchor = at.interference.copy(), at.xi
    if T is not None:
        own, cross = split_table(T)
        exponent = cross / np.maximum(interference, GAIN_FLOOR)
        interference *= np.exp(np.minimum(exponent, LARGEST_EXPONENT) - 1.0)
        anchor = at.xi * at.own / np.where(at.share > 0, own, 1.0)
        anchor[:, station] = at.xi[:, station]
    return StationBound(
        station, at.beta, bars, interference, at.budget, anchor, at.share, at.elasticity, at.xi
    )


def joint_bound(at: Bars, T: np.ndarray, curvature: bool = True) -> tuple[np.ndarray, ...]:
    """F as a function of the whole table T (B, station, user).

    Returns F (B,), F′ shaped like T, and, with `curvature`, −F″ (B, user, station, station).
    """
    identity = np.eye(T.shape[-1])
    bars = at.interference + identity * at.own[..., None]
    relative = T.mT / bars
    own = np.where(at.share > 0, relative.diagonal(0, 1, 2), 1.0)
    relative *= 1.0 - identity
    capped = np.minimum(relative, LARGEST_EXPONENT)
    xi, shares, slope = solve_xi(at.interference * np.exp(capped - 1.0), at.budget, at.xi)
    spread, fall = shares - shares * shares, shares / slope[..., None]
    logs = np.log(xi / at.xi * own) + (capped - relative).sum(-1)
    value, pull, curve = _weigh(at.share, at.elasticity, at.beta, logs)
    pull = pull[..., None] / bars
    own_rise = identity / own[..., None]
    rise = own_rise - fall
    gradient = (pull * rise).mT.copy()
    if not curvature:
        return value, gradient
    mixed = (0.5 * (xi + spread.sum(-1))[..., None] * fall - spread)[..., None] * fall[:, :, None]
    bend = (mixed + mixed.mT) / slope[..., None, None]
    np.einsum("bjkk->bjk", bend)[...] += spread / slope[..., None] + own_rise * own_rise
    if at.beta:
        bend += (curve[..., None] * rise)[..., None] * rise[:, :, None]
    return value, gradient, bend * pull[..., None] / bars[:, :, None]
