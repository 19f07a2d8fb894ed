"""Beams that need no coordination, and the starting points of the iterative methods.

Each takes a station's scaled row, (..., M, Nt, Nt), with its direct link at index `own`, and
gives beams (..., Nt) of norm at most 1.
"""

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.antennas import within_limit
from cobeam_maths.factors import live_antennas
from cobeam_maths.outage import rayleigh, rician

NULL_LEVEL = 1e-7  # share of a covariance's trace; single precision leaves up to this in a null
NEARLY_OFF = 1e-3  # share of full power
SWITCHED_OFF = 0.01  # share of full power
FAINT = 1e-3
"""A silent station starts at this share of MRT's amplitude, or it could not recover."""
SILENT = 1e-30
"""A station counts as silent if its own user's gain is at most this share of the noise."""


def _trace(matrices: np.ndarray) -> np.ndarray:
    return np.trace(matrices, axis1=-2, axis2=-1).real


def _unit(beam: np.ndarray) -> np.ndarray:
    norm = np.linalg.norm(beam, axis=-1, keepdims=True)
    return beam / np.where(norm > 0, norm, 1.0)


def leakage(row: np.ndarray, own: int, scales: np.ndarray | float = 1.0) -> np.ndarray:
    """Σ_{j≠i} scales[j] Q[i, j]."""
    scales = scales * (np.arange(row.shape[-3]) != own)
    return np.einsum("...j,...jab->...ab", scales, np.asarray(row, complex))


def best_within(row: np.ndarray, own: int, basis: np.ndarray) -> tuple[np.ndarray, ...]:
    """The unit beam along basis @ x, for the unit x of the highest own gain; and that gain."""
    values, vectors = np.linalg.eigh(basis.conj().mT @ row[..., own, :, :] @ basis)
    return _unit((basis @ vectors[..., -1:])[..., 0] * live_antennas(row)), values[..., -1]


def mrt(row: np.ndarray, own: int) -> np.ndarray:
    """The top eigenvector of Q[i, i] at full power; exactly zero where that has a zero row."""
    direct = np.asarray(row[..., own, :, :], complex)
    return np.linalg.eigh(direct)[1][..., -1] * (direct.diagonal(0, -2, -1).real > 0)


def zf(row: np.ndarray, own: int) -> tuple[np.ndarray, np.ndarray]:
    """MRT within the null space of the cross links, and whether that space holds any own gain.

    The beam is zero where it does not.
    """
    traces = _trace(row)
    # Each link is scaled to unit trace, or a strong one would hide a weak one in its rounding.
    values, vectors = np.linalg.eigh(leakage(row, own, 1 / np.where(traces > 0, traces, 1)))
    beam, gain = best_within(row, own, vectors * (values < NULL_LEVEL)[..., None, :])
    exists = gain > NULL_LEVEL * traces[..., own]
    return beam * exists[..., None], exists


def noise_alone(rest_share: ArrayLike) -> np.ndarray:
    """The part of the unit noise that stays when only one station sends: all but the rest."""
    return 1 - np.asarray(rest_share) * (1 - np.finfo(float).eps)  # rounded up, and never 0


def alone(
    direct: np.ndarray,
    mean: np.ndarray | None,
    outage: np.ndarray,
    rest_share: np.ndarray,
    limit: ArrayLike = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """MRT on direct links (..., Nt, Nt), within an antenna's `limit`, and its rate alone."""
    row, noise = direct[..., None, :, :], noise_alone(rest_share)[..., None]
    beams = within_limit(mrt(row, 0), limit)
    if mean is None:
        gain = rayleigh.safe_gains(row, beams[..., None], True)
        return beams, rayleigh.user_rate(gain / noise, 0, outage)
    steady, fading = rician.safe_ray_gains(direct, mean, beams, True)
    return beams, rician.rates(steady[..., None] / noise, fading[..., None] / noise, outage)


def slnr(row: np.ndarray, own: int) -> np.ndarray:
    """The top generalised eigenvector of (Q[i, i], I + Σ_{j≠i} Q[i, j]), at full power."""
    values, vectors = np.linalg.eigh(leakage(row, own))
    whitening = vectors / np.sqrt(1 + np.maximum(values, 0))[..., None, :]
    return best_within(row, own, whitening)[0]


def start_beam(
    row: np.ndarray, own: int, start: int, seed: int, station: int, stations: int
) -> np.ndarray:
    """The beam of one of `stations` at start number `start`.

    0 is MRT. 1 is ZF, or the SLNR beam where ZF does not exist. In 2 to K + 1,
    station `start − 2` is nearly off and the others use MRT. The rest are random.
    """
    direct = row[..., own, :, :]
    if start == 1:
        beam, exists = zf(row, own)
        beam = np.where(exists[..., None], beam, slnr(row, own))
        return beam * (_trace(direct) > 0)[..., None]
    if start < stations + 2:
        return mrt(row, own) * (NEARLY_OFF**0.5 if station == start - 2 else 1.0)
    draw = np.random.default_rng([seed, start, station])
    direction = draw.standard_normal(2 * row.shape[-1]).view(complex)
    return _unit(direction * (direct.diagonal(0, -2, -1).real > 0))
