"""A row of covariances as real values, in full or in low-rank form."""

import numpy as np

LEFT_OUT = 1e-5
"""The low-rank form drops eigenvalues below this share of the noise."""


def pack_full(row: np.ndarray) -> np.ndarray:
    """Nt² reals a matrix: real parts on and above the diagonal, imaginary parts below it."""
    return (np.triu(row.real) + np.tril(row.imag, -1)).ravel()


def unpack_full(values: np.ndarray, antennas: int) -> np.ndarray:
    packed = values.reshape(-1, antennas, antennas)
    real, imag = np.triu(packed, 1), np.tril(packed, -1)
    return np.triu(packed) + real.mT + 1j * (imag - imag.mT)


def pack_low_rank(row: np.ndarray, station: int) -> np.ndarray:
    """Each matrix as its rank r, then a trapezoid R with Q ≈ Rᴴ R: 1 + 2 Nt r − r² reals."""
    parts: list[np.ndarray] = []
    for user, (sizes, vectors) in enumerate(zip(*np.linalg.eigh(row), strict=True)):
        # A weak direct link must survive whole, so its threshold is relative too.
        kept = sizes > LEFT_OUT * (min(sizes[-1], 1.0) if user == station else 1.0)
        rank = int(kept.sum())
        factor = np.linalg.qr((vectors[:, kept] * np.sqrt(sizes[kept])).conj().T).R
        factor = factor * np.exp(-1j * np.angle(factor.diagonal()))[:, None]
        above = factor[np.triu_indices(rank, 1, len(sizes))]
        parts += [np.array([rank]), factor.diagonal().real, above.real, above.imag]
    return np.concatenate(parts)


def unpack_low_rank(values: np.ndarray, antennas: int, station: int, users: int) -> np.ndarray:
    """The row again, with cross links overstated by what was dropped, so that rates stay true."""
    row = np.zeros((users, antennas, antennas), complex)
    for user in range(users):
        rank = int(values[0])
        index = np.triu_indices(rank, 1, antennas)
        ends = np.cumsum([rank, len(index[0]), len(index[0])])
        diagonal, real, imag, values = np.split(values[1:], ends)
        factor = np.eye(rank, antennas, dtype=complex) * diagonal[:, None]
        factor[index] = real + 1j * imag
        row[user] = factor.conj().T @ factor
        if user != station and rank < antennas:
            row[user] += LEFT_OUT * np.eye(antennas)
    return row
