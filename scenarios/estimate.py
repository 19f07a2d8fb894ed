"""Covariances from channel samples, and what the rates that follow from them rest on.

A sample covariance is optimistic. A beam that is optimised on it finds nulls that are deeper, and
a signal that is stronger, than on later samples. The cautious estimate measures how much the
covariance differs between consecutive runs of the samples, and moves it by that much against the
user: a cross link up, and a direct link down. It treats each link alone, so a station needs only
its own row.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base.caveats import Basis

RUNS = 4
MARGIN = 2.0  # how many times its variance between runs a covariance is moved by
RIDGE = 1e-6  # of the mean eigenvalue; a weaker direction counts as empty
LOADING_PER_SPREAD = 0.01
MOST_LOADING = 0.1
UNSETTLED_SPREAD = 0.4


class Estimate(NamedTuple):
    """For each link: its covariances (…, Nt, Nt), its spread from 0 to 1, and its sample count."""

    plain: np.ndarray
    cautious: np.ndarray
    spread: np.ndarray
    sample_count: np.ndarray


def basis_of(spread: ArrayLike | None) -> Basis:
    """From the spreads of the direct links, or None if the covariances are not from samples."""
    if spread is None:
        return "model"
    return "unsettled" if np.max(spread) >= UNSETTLED_SPREAD else "samples"


def estimate_links(samples: np.ndarray, is_direct: ArrayLike) -> Estimate:
    """Estimate Q = E[h hᴴ] of many links at once.

    samples: (…, N, paths, Nt), in order with time running slowest. The paths of a sample add up
    in power, and a sample that holds NaN is left out. is_direct: broadcasts to (…).

    With Q the mean, t = tr Q / n, and W as in `_variance_between_runs`, the spread is
    v = min(1, tr(Q W) / tr Q). A direct link becomes Q^½ (I + 2W)⁻¹ Q^½, and a cross link
    Q^½ (I + 2W) Q^½ + min(0.1, 0.01 v / (1 − v)) t I. n and I cover only the antennas that are
    not zero throughout.
    """
    sums, counts = _sums_by_run(samples)
    count = counts.sum(axis=0)
    plain = sums.sum(axis=0) / count[..., None, None]
    power = np.einsum("...aa->...a", plain).real
    live, identity = power > 0, np.eye(power.shape[-1])
    antennas = np.maximum(live.sum(axis=-1), 1)
    t = np.where(live.any(axis=-1), power.sum(axis=-1) / antennas, 1.0)[..., None, None]

    Q = plain / t  # in units of t, so that the scale of the channels does not matter
    eigenvalues, vectors = np.linalg.eigh(Q)
    eigenvalues = np.maximum(eigenvalues, 0)[..., None, :]
    root = (vectors * np.sqrt(eigenvalues)) @ vectors.conj().mT
    whitener = (vectors / np.sqrt(eigenvalues + RIDGE)) @ vectors.conj().mT
    W = _variance_between_runs(Q, sums / t, counts, whitener)
    spread = np.clip(np.einsum("...ab,...ba->...", Q, W).real / antennas, 0, 1)
    spread = np.where((count < 2) & live.any(axis=-1), 1.0, spread)  # nothing shows it is less

    widening = identity + MARGIN * W
    with np.errstate(divide="ignore"):
        loading = np.minimum(MOST_LOADING, LOADING_PER_SPREAD * spread / (1 - spread))
    direct = root @ np.linalg.solve(widening, root)
    cross = root @ widening @ root + loading[..., None, None] * identity
    cautious = np.where(np.asarray(is_direct)[..., None, None], direct, cross)
    return Estimate(plain, cautious * t * (live[..., :, None] & live[..., None, :]), spread, count)


def _sums_by_run(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Σ h hᴴ over each of the consecutive runs (B, …, Nt, Nt), and their lengths (B, …)."""
    present = ~np.isnan(samples).any(axis=(-2, -1))
    position, count = np.cumsum(present, axis=-1), present.sum(axis=-1, keepdims=True)
    ends = [run * (count // RUNS) + np.minimum(run, count % RUNS) for run in range(RUNS + 1)]
    sums, counts = [], []
    for run in range(RUNS):
        within = present & (ends[run] < position) & (position <= ends[run + 1])
        used = within.reshape(-1, within.shape[-1]).any(axis=0)
        h = np.where(within[..., used, None, None], samples[..., used, :, :], 0)
        h = h.reshape(*h.shape[:-3], -1, h.shape[-1])
        sums.append(h.mT @ h.conj())
        counts.append(within.sum(axis=-1))
    return np.array(sums), np.array(counts)


def _variance_between_runs(
    Q: np.ndarray, sums: np.ndarray, counts: np.ndarray, whitener: np.ndarray
) -> np.ndarray:
    """W = Σ (N_b / N) E_b² / (B − 1), where E_b = S (Q_b − Q) S for run b, and S whitens Q."""
    lengths = counts[..., None, None]
    errors = whitener @ (sums / np.maximum(lengths, 1) - Q) @ whitener
    runs = np.count_nonzero(lengths, axis=0)
    shares = lengths / lengths.sum(axis=0)
    return np.sum(shares * (errors @ errors), axis=0) / np.maximum(runs - 1, 1)
