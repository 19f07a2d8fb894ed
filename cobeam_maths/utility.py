"""The β-fair utilities of the paper's (3), each reported as its weighted mean rate."""

import math

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base.errors import InputError

NAMED = {"sum": 0.0, "geometric": 1.0, "harmonic": 2.0, "max-min": math.inf}
LEAST_STAGE_WEIGHT = 1 / 150  # of the greatest; less would underflow at β = 128


def beta_of(utility: str | float, option: str = "utility") -> float:
    """The β of a utility given by name or by number. An error calls it `option`."""
    if isinstance(utility, str) and utility.strip().lower() in NAMED:
        return NAMED[utility.strip().lower()]
    try:
        beta = math.nan if isinstance(utility, bool) else float(utility)
    except (TypeError, ValueError, OverflowError):
        beta = math.nan
    if not beta >= 0:
        raise InputError(f"unknown {option} {utility!r}: use {', '.join(NAMED)} or a number ≥ 0")
    return beta + 0.0


def relative_weights(weights: np.ndarray) -> np.ndarray:
    """Weights (..., K), scaled so that those above 0 average 1. Equal ones become exactly 1."""
    weights = weights / np.maximum(weights.max(-1, keepdims=True), 1e-300)
    count = np.count_nonzero(weights, -1, keepdims=True)
    return weights * count / np.maximum(weights.sum(-1, keepdims=True), 1.0)


def stage_weights(weights: np.ndarray, beta: float) -> np.ndarray:
    """α^β: the weights with which the β-mean tends to the least R_j / α_j as β grows."""
    largest = weights.max(-1, keepdims=True)
    ratios = np.maximum(weights / np.maximum(largest, 1e-300), LEAST_STAGE_WEIGHT)
    return np.where(weights > 0, largest * ratios**beta, 0.0)


def mean_rate(rates: ArrayLike, weights: ArrayLike, beta: float) -> np.ndarray:
    """(Σ α_j R_j^(1−β))^(1/(1−β)): geometric at β = 1. At β = ∞, the least R_j / α_j.

    rates, weights: (..., K). Returns (...), in the unit of the rates. The weights are scaled to
    sum to 1, or at β = ∞ to average 1. Users of weight 0 are left out; with nobody left the mean
    is 0.
    """
    rates, weights = np.asarray(rates, float), np.asarray(weights, float)
    counted = weights > 0
    total = weights.sum(-1, keepdims=True)
    shares = weights / np.where(total > 0, total, 1.0)
    highest = np.where(counted, rates, 0.0)
    if beta == 0:
        return (shares * highest).sum(-1)
    if math.isinf(beta):
        rates = rates / np.where(counted, relative_weights(weights), 1.0)
    # Dividing by the rate that dominates the sum keeps every power at or below 1.
    pivot = highest.max(-1) if beta < 1 else np.where(counted, rates, np.inf).min(-1)
    pivot = np.where(np.isfinite(pivot), pivot, 0.0)
    if math.isinf(beta):
        return pivot[()]
    with np.errstate(all="ignore"):
        logs = np.where(counted, np.log(rates) - np.log(pivot)[..., None], 0.0)
        if beta == 1:
            log_mean = (shares * logs).sum(-1)
        elif abs(1 - beta) < 0.01:  # near β = 1 the plain form loses its digits
            log_mean = np.log1p((shares * np.expm1((1 - beta) * logs)).sum(-1)) / (1 - beta)
        else:
            log_mean = np.log((shares * np.exp((1 - beta) * logs)).sum(-1)) / (1 - beta)
        return np.where(pivot > 0, pivot * np.exp(log_mean), 0.0)[()]


def percentiles(figures: ArrayLike, levels: ArrayLike) -> np.ndarray:
    """For each level, the lowest figure that at least that percentage of them do not exceed.

    So some user really has it. Between users whose rates are decades apart, an interpolated
    percentile would be neither's.
    """
    return np.percentile(np.asarray(figures), np.asarray(levels), method="inverted_cdf")
