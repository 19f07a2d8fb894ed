"""The concave lower bound of the paper's (13), (20) and (36), with its scalars eliminated.

As in (7), x = ln T is a log gain, y = ln(2^R − 1) a log SINR, and z = e^y / T_own is our ξ. Bars
mark the point of contact (10). At the optimum every constraint is tight, which leaves

    x = x̄ + t / t̄ − 1 on a cross link, by (12a), and x = ln t on a direct one, by (13d);
    y_j = x_jj + ln ξ_j, where ξ_j is the root of (13b) for those x;
    ρ_j = R_j / R̄_j = 1 + σ_j (y_j − ȳ_j), by (12b), with σ = e^ȳ / ((1 + e^ȳ) ln(1 + e^ȳ));
    F = Σ ω_j (ρ_j^(1−β) − 1) / (1 − β), where ω_j ∝ α_j R̄_j^(1−β) sums to 1.

So F is, to first order, the relative rise of the mean rate. Arrays have one batch axis, B.
"""

from dataclasses import dataclass

import numpy as np

from cobeam_maths.draws import Batched
from cobeam_maths.outage.rayleigh import GAIN_FLOOR, ONE, ZERO, outage_budget, solve_xi, split_table

# Beyond this u = t / t̄ − 1, one link drowns all else and ln ξ falls exactly as −u.
LARGEST_EXPONENT = np.array(100.0)
LOWEST_LOG_SHARE = -300.0


def fair(ratio: np.ndarray, beta: float) -> tuple[np.ndarray, np.ndarray]:
    """(ρ^(1−β) − 1) / (1 − β) and its slope ρ^(−β), for β > 0. NaN where ρ < 0."""
    logs = np.log(ratio)
    value = logs if beta == 1 else np.expm1((1 - beta) * logs) / (1 - beta)
    return value, np.exp(-beta * logs)


@dataclass
class Bars(Batched):
    """The point at which the bound touches the utility."""

    own: np.ndarray  # (B, K) own gains, with 1 in place of 0
    interference: np.ndarray  # (B, user, station) floored cross gains, zero diagonal
    budget: np.ndarray  # (B, K) c
    xi: np.ndarray  # (B, K)
    share: np.ndarray  # (B, K) ω, which is 0 for a user who is left out
    elasticity: np.ndarray  # (B, K) σ, likewise
    beta: float


def bars_at(T: np.ndarray, weights: np.ndarray, outage: np.ndarray, beta: float) -> Bars:
    """The bars (19), (37) and (38) of a gain table T (B, K, K). weights, outage: (K,) or (B, K)."""
    own, interference = split_table(T, GAIN_FLOOR)
    budget = outage_budget(outage) + np.zeros(own.shape)
    xi = solve_xi(interference, budget)[0]
    served = (own > 1e-200) & (weights > 0)
    own = np.where(served, own, ONE)
    sinr = xi * own
    nats = np.log1p(sinr)
    if beta == 0:
        share = served * weights * nats
    else:
        logs = np.log(np.where(served, weights, ONE)) + (1 - beta) * np.log(nats)
        logs = np.where(served, logs, -1e300)
        logs -= logs.max(-1, keepdims=True)
        # A share that underflowed to 0 would let a step crush that user unnoticed.
        share = served * np.exp(np.maximum(logs, LOWEST_LOG_SHARE))
    share /= share.sum(-1, keepdims=True) + 1e-300
    elasticity = served * sinr / ((ONE + sinr) * nats)
    return Bars(own, interference, budget, xi, share, elasticity, beta)


def _utility(at: Bars, y_rise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F (B,), dF/dy and the concavity −(d²F/dy²) / (dF/dy) (B, K), as functions of y − ȳ."""
    dF_dy = at.share * at.elasticity
    if at.beta == 0:
        return np.vecdot(dF_dy, y_rise), dF_dy, ZERO
    ratio = ONE + at.elasticity * y_rise
    utility, marginal = fair(ratio, at.beta)
    return np.vecdot(at.share, utility), dF_dy * marginal, at.beta * at.elasticity / ratio


@dataclass
class StationBound(Batched):
    """The objective of (36): F as a function of one station's gains t (B, K) alone."""

    at: Bars
    station: int
    bars: np.ndarray  # (B, K) this station's t̄
    interference: np.ndarray  # (B, user, station); this station's column is scratch space
    anchor: np.ndarray  # (B, K) the ξ at which ρ = 1
    xi: np.ndarray  # the last roots, from which the next search starts

    def __call__(self, t: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """F (B,), F′ (B, K) and −F″ (B, K). F is NaN or −∞ outside its domain."""
        i, at = self.station, self.at
        relative = t / self.bars
        capped = np.minimum(relative, LARGEST_EXPONENT)
        seen = self.bars * np.exp(capped - ONE)
        seen[:, i] = 0.0
        self.interference[:, :, i] = seen
        xi, p, D = solve_xi(self.interference, at.budget, self.xi)
        self.xi = xi
        # The derivatives of y in u = t / t̄: dy is the first, and d2y minus the second.
        p_i = p[:, :, i]
        dy = p_i / -D
        d2y = dy * ((p_i - ONE) * (ONE + dy + dy) + dy * (ONE - np.vecdot(p, p) / D))
        own, beside_xi = relative[:, i], capped - relative
        beside_xi[:, i] = np.log(own)
        y_rise = np.log(xi / self.anchor) + beside_xi
        dy[:, i] = inverse = ONE / own
        d2y[:, i] = inverse * inverse
        value, dF_dy, concavity = _utility(at, y_rise)
        if at.beta:
            d2y += concavity * dy * dy
        dF_dy /= self.bars
        return value, dF_dy * dy, dF_dy * d2y / self.bars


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
    return StationBound(at, station, bars, interference, anchor, at.xi)


def joint_bound(at: Bars, T: np.ndarray, curvature: bool = True) -> tuple[np.ndarray, ...]:
    """The objective of (20): F as a function of the whole table T (B, station, user).

    Returns F (B,), F′ shaped like T, and, with `curvature`, −F″ (B, user, station, station).
    """
    identity = np.eye(T.shape[-1])
    bars = at.interference + identity * at.own[..., None]
    relative = T.mT / bars
    own = np.where(at.share > 0, relative.diagonal(0, 1, 2), 1.0)
    relative *= 1.0 - identity
    capped = np.minimum(relative, LARGEST_EXPONENT)
    xi, p, D = solve_xi(at.interference * np.exp(capped - 1.0), at.budget, at.xi)
    y_rise = np.log(xi / at.xi * own) + (capped - relative).sum(-1)
    value, dF_dy, concavity = _utility(at, y_rise)
    dF_dy = dF_dy[..., None] / bars
    # The derivatives of y in u = t / t̄: dy is the first, and d2y minus the second.
    dy_own, dy_cross = identity / own[..., None], p / -D[..., None]
    dy = dy_own + dy_cross
    slope = (dF_dy * dy).mT.copy()
    if not curvature:
        return value, slope
    q = p - p * p
    half = 0.5 * (xi + q.sum(-1))[..., None] * dy_cross + q
    mixed = half[..., None] * dy_cross[:, :, None]
    d2y = (mixed + mixed.mT) / D[..., None, None]
    np.einsum("bjkk->bjk", d2y)[...] += q / D[..., None] + dy_own * dy_own
    if at.beta:
        d2y += (concavity[..., None] * dy)[..., None] * dy[:, :, None]
    return value, slope, d2y * dF_dy[..., None] / bars[:, :, None]
