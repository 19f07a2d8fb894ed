"""Checking covariances, and removing the rounding error that files add to them."""

import numpy as np

from cobeam_base.errors import InputError

# Shares of a matrix's largest entry. Single precision, and text with five digits, stay below
# ROUNDING. Below EXACT nothing is touched, so checking twice gives the same bits.
ROUNDING = 1e-3
EXACT = 1e-12
CHUNK_ENTRIES = 1 << 18


def as_numbers(name: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has parts of unequal size. Pad them with zeros.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype.name}.")
    return array


def clean(Q: np.ndarray, stations: np.ndarray, users: np.ndarray) -> np.ndarray:
    """A complex128 copy of Q (L, n, n), exactly Hermitian and positive semidefinite.

    A fault beyond rounding raises an error that names the link by its station and user.
    """
    result = np.empty(Q.shape, complex)
    for links in chunks(Q):
        result[links] = _cleaned(Q[links].astype(complex), stations[links], users[links])
    return result


def checked_rays(
    mean: np.ndarray, Q: np.ndarray, stations: np.ndarray, users: np.ndarray
) -> np.ndarray | None:
    """A complex128 copy of the direct rays (L, n) of a clean Q, or None if all are zero."""
    if mean.shape != Q.shape[:-1]:
        raise InputError(f"mean has shape {mean.shape}, but must be as Q, less its last axis.")
    if not (np.abs(mean) < 1e50).all():
        raise InputError("mean holds NaN, infinity or entries above 1e50. Use 0 for no ray.")
    mean = mean.astype(complex)
    for chunk in chunks(Q):
        links = chunk.start + np.flatnonzero(mean[chunk].any(axis=1))
        diffuse = Q[links] - mean[links, :, None] * mean[links, None, :].conj()
        allowed = ROUNDING * np.einsum("laa->l", Q[links]).real
        _refuse(
            np.linalg.eigvalsh(diffuse)[:, 0] < -allowed,
            stations[links],
            users[links],
            "does not include its direct ray m. Q is E[h hᴴ]: add m mᴴ to the diffuse part, and "
            "give m for the same convention, in which a user receives hᴴw.",
        )
    return mean if mean.any() else None


def load_diagonal(Q: np.ndarray, share: float, antennas: np.ndarray, is_cross: np.ndarray) -> None:
    """Add share · tr(Q) / n to the diagonal of each cross link in Q (L, Nt, Nt), in place.

    No null can then be counted on to be deeper than `share`. Direct links are left alone, as
    loading them would promise signal that is not there. `antennas` gives each link's n.
    """
    floor = np.where(is_cross, share * np.einsum("laa->l", Q).real / antennas, 0)
    ports = np.arange(Q.shape[-1])
    Q[:, ports, ports] += np.where(ports < antennas[:, None], floor[:, None], 0)


def chunks(Q: np.ndarray) -> list[slice]:
    """Runs of links, each short enough that the temporary arrays of its work stay small."""
    step = max(1, CHUNK_ENTRIES // Q.shape[-1] ** 2)
    return [slice(first, first + step) for first in range(0, len(Q), step)]


def _refuse(bad: np.ndarray, stations: np.ndarray, users: np.ndarray, fault: str) -> None:
    if bad.any():
        k, j = stations[bad.argmax()], users[bad.argmax()]
        raise InputError(f"Q[{k}, {j}], the link from station {k} to user {j}, {fault}")


def _cleaned(Q: np.ndarray, stations: np.ndarray, users: np.ndarray) -> np.ndarray:
    def refuse(bad: np.ndarray, fault: str) -> None:
        _refuse(bad, stations, users, fault)

    refuse(~np.isfinite(Q).all(axis=(1, 2)), "holds NaN or infinity. Use 0 for an absent link.")
    largest = np.abs(Q).max(axis=(1, 2))
    refuse(largest > 1e100, "has entries above 1e100. Check its units.")
    Q[largest < 1e-290] = 0  # dividing by a subnormal number would overflow
    scale = np.where(largest < 1e-290, 1.0, largest)
    refuse(
        np.abs(Q - _adjoint(Q)).max(axis=(1, 2)) > ROUNDING * scale,
        "is not Hermitian. A covariance is the mean of h hᴴ, with the conjugate transpose; "
        "check that, and the order of the axes.",
    )
    Q = (Q + _adjoint(Q)) / 2
    unit = Q / scale[..., None, None]
    size = Q.shape[-1]
    try:  # Cholesky proves the usual case several times faster than eigenvalues would
        np.linalg.cholesky(unit + EXACT * size / 2 * np.eye(size))
        return Q
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unit)
    refuse(
        values[..., 0] < -ROUNDING * np.maximum(values[..., -1], 1),
        "is not positive semidefinite: it has a negative eigenvalue beyond rounding. "
        "Check that it is a mean of h hᴴ, in linear units and not in dB.",
    )
    bent = values[..., 0] < -EXACT * size
    kept = np.maximum(values[bent], 0) * scale[bent][:, None]
    mended = (vectors[bent] * kept[:, None, :]) @ _adjoint(vectors[bent])
    # Padding and dead antennas must stay exactly zero.
    live = np.abs(Q[bent]).max(axis=-1) > 0
    Q[bent] = (mended + _adjoint(mended)) / 2 * (live[:, :, None] & live[:, None, :])
    return Q


def _adjoint(matrices: np.ndarray) -> np.ndarray:
    return matrices.conj().swapaxes(-1, -2)
