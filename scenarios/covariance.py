"""Checking covariances, and removing the rounding error that files add to them."""

from typing import Any

import numpy as np

from cobeam_base.errors import InputError

# Shares of a matrix's largest entry. Single precision, and text with five digits, stay below
# ROUNDING. Below EXACT nothing is touched, so checking twice gives the same bits.
ROUNDING = 1e-3
EXACT = 1e-12
CHUNK_ENTRIES = 1 << 18


def as_numbers(name: str, value: Any) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has parts of unequal size. Pad them with zeros.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype.name}.")
    return array


def clean(Q: np.ndarray, first_station: int = 0) -> np.ndarray:
    """A complex128 copy of Q (rows, K, n, n), exactly Hermitian and positive semidefinite.

    A fault beyond rounding raises an error that names the link.
    """
    rows, users, size, _ = Q.shape
    result = np.empty(Q.shape, complex)
    step = max(1, CHUNK_ENTRIES // (users * size * size))
    for row in range(0, rows, step):
        part = Q[row : row + step].astype(complex)
        result[row : row + step] = _clean_rows(part, first_station + row)
    return result


def _clean_rows(Q: np.ndarray, first_station: int) -> np.ndarray:
    def refuse(bad: np.ndarray, fault: str) -> None:
        if bad.any():
            k, j = np.argwhere(bad)[0] + (first_station, 0)
            raise InputError(f"Q[{k}, {j}], the link from station {k} to user {j}, {fault}")

    refuse(~np.isfinite(Q).all(axis=(2, 3)), "holds NaN or infinity. Use 0 for an absent link.")
    largest = np.abs(Q).max(axis=(2, 3))
    refuse(largest > 1e100, "has entries above 1e100. Check its units.")
    Q[largest < 1e-290] = 0  # dividing by a subnormal number would overflow
    scale = np.where(largest < 1e-290, 1.0, largest)
    refuse(
        np.abs(Q - _adjoint(Q)).max(axis=(2, 3)) > ROUNDING * scale,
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
