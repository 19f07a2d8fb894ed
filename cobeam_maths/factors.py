"""Beam states. A state is a factor V (..., Nt, r) of the transmit covariance W = V Vᴴ."""

import numpy as np

from cobeam_maths.outage.rayleigh import gains

Index = np.ndarray | slice | int
"""Picks some of the draws."""
NEGLIGIBLE_POWER = 1e-14  # a component with less than this share of a beam is rounding error


def flat(array: np.ndarray, axes: int, dtype: type) -> np.ndarray:
    """Merge the batch axes into one, keeping the last `axes` axes."""
    array = np.ascontiguousarray(array, dtype)
    return array.reshape(-1, *array.shape[array.ndim - axes :])


def as_factor(beam: np.ndarray) -> np.ndarray:
    """A beam (Nt,) as a factor. A factor, of one draw or many, comes back as it is."""
    return beam[:, None] if beam.ndim == 1 else beam


def power(V: np.ndarray) -> np.ndarray:
    """tr W, of shape (...)."""
    entries = V.reshape(*V.shape[:-2], V.shape[-2] * V.shape[-1])
    return np.vecdot(entries, entries).real


def live_antennas(row: np.ndarray) -> np.ndarray:
    """Which antennas reach any user, (..., Nt). The others are padding."""
    return row.diagonal(0, -2, -1).real.sum(-2) > 0


def is_vector(V: np.ndarray) -> np.ndarray:
    """Whether each state has a single column, padding aside, (...)."""
    return np.logical_not(V[..., 1:].any((-2, -1)))


def widen(V: np.ndarray, rank: int) -> np.ndarray:
    """Pad with zero columns up to `rank`."""
    if V.shape[-1] >= rank:
        return V
    return np.concatenate([V, np.zeros((*V.shape[:-1], rank - V.shape[-1]), complex)], -1)


def store(V: np.ndarray, draws: Index | tuple[Index, ...], new: np.ndarray) -> np.ndarray:
    """Set V[draws] = new, in place unless V has to widen first."""
    V = widen(V, new.shape[-1])
    V[draws] = widen(new, V.shape[-1])
    return V


def trim(V: np.ndarray) -> np.ndarray:
    """Drop the trailing columns that are zero in every draw."""
    while V.shape[-1] > 1 and not V[..., -1].any():
        V = V[..., :-1]
    return np.ascontiguousarray(V)


def compress(V: np.ndarray) -> np.ndarray:
    """The same W, as few orthogonal columns, strongest first."""
    if V.shape[-1] == 1:
        return V
    powers, mixes = np.linalg.eigh(V.conj().mT @ V)
    kept = powers > NEGLIGIBLE_POWER * powers[..., -1:]
    return trim((V @ (mixes * kept[..., None, :]))[..., ::-1])


def reduce_rank(row: np.ndarray, V: np.ndarray) -> np.ndarray:
    """Lower each state's rank as far as we can while keeping every gain and adding no power.

    For K ≤ 3 that gives a vector, by the paper's Proposition 1 and (17).
    row: (B, K, Nt, Nt). V: (B, Nt, r).
    """
    if V.shape[-1] == 1:
        return V
    V = V.copy()
    for draw in np.flatnonzero(~is_vector(V)):
        V[draw] = widen(_reduce_one(row[draw], compress(V[draw])), V.shape[-1])
    return trim(V)


def _reduce_one(row: np.ndarray, V: np.ndarray) -> np.ndarray:
    target = gains(row, V)
    sizes = np.trace(row, axis1=-2, axis2=-1).real
    allowed = 1e-9 * target + 1e-15 * sizes * power(V)
    while V.shape[-1] > 1:
        smaller = _drop_one_rank(row, V, np.maximum(allowed, 1e-300))
        if (abs(gains(row, smaller) - target) > allowed).any():
            smaller = _merge_commuting(row / np.maximum(sizes, 1e-300)[:, None, None], V)
            if (abs(gains(row, smaller) - target) > allowed).any():
                break
        V = smaller
    return V


def _drop_one_rank(row: np.ndarray, V: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Move W along the Hermitian direction that the gains notice least, until it loses a rank."""
    rank = V.shape[-1]
    seen = V.conj().T @ row @ V
    # A ↦ Re A + Im A maps the Hermitian matrices onto the real ones and keeps inner products.
    constraints = (seen.real + seen.imag).reshape(-1, rank * rank) / scales[:, None]
    free = np.linalg.svd(constraints)[2][-1].reshape(rank, rank)
    direction = (free + free.T) + 1j * (free - free.T)
    if np.vdot(direction, V.conj().T @ V).real < 0:
        direction = -direction  # the way that does not add power
    values, mixes = np.linalg.eigh(direction)
    return compress(V @ mixes[:, :-1] * np.sqrt(1 - values[:-1] / values[-1]))


def _merge_commuting(row: np.ndarray, V: np.ndarray) -> np.ndarray:
    """The vector with W's power along each eigenvector that the covariances share, if they do."""
    blend = np.tensordot(np.sqrt(np.arange(2.0, len(row) + 2)), row, 1)
    basis = np.linalg.eigh(blend)[1]
    vector = basis @ np.linalg.norm(basis.conj().T @ V, axis=-1, keepdims=True)
    return vector * live_antennas(row)[:, None]
