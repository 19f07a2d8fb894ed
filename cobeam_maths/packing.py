"""Covariances, beams and transmissions as the real values that travel to and from a centre."""

from collections.abc import Sequence

import numpy as np

from cobeam_maths.slots import Transmission

LEFT_OUT = 1e-5
"""The low-rank form drops eigenvalues below this share of the noise."""
ROUNDING = 1e-13
"""An eigenvalue below this share of the largest is rounding error."""
TRANSMISSION_FACTS = 4
"""The values of a transmission beside its beam."""


def pack_vectors(vectors: np.ndarray) -> np.ndarray:
    """Complex vectors (..., Nt), each as its real and then its imaginary parts."""
    return np.concatenate([vectors.real, vectors.imag], -1).ravel()


def unpack_vectors(values: np.ndarray, antennas: int) -> np.ndarray:
    parts = values.reshape(-1, 2, antennas)
    return parts[:, 0] + 1j * parts[:, 1]


def pack_transmissions(sent: Sequence[Transmission]) -> np.ndarray:
    rows = [[one.share, one.user, one.rate, one.in_turn, *pack_vectors(one.beam)] for one in sent]
    return np.array(rows, float).ravel()


def unpack_transmissions(values: np.ndarray, antennas: int) -> list[Transmission]:
    rows = values.reshape(-1, TRANSMISSION_FACTS + 2 * antennas)
    facts, beams = np.split(rows, [TRANSMISSION_FACTS], 1)
    return [
        Transmission(share, int(user), beam, rate, bool(in_turn))
        for (share, user, rate, in_turn), beam in zip(
            facts.tolist(), unpack_vectors(beams, antennas), strict=True
        )
    ]


def pack_row(row: np.ndarray, direct: np.ndarray, low_rank: bool, rays: bool) -> np.ndarray:
    """A station's covariances (M, Nt, Nt). `direct` (M,) marks the links to its own users.

    In full, a matrix is Nt² reals: real parts on and above the diagonal, imaginary parts below.
    In low-rank form it is its rank r, then a trapezoid R with Q ≈ Rᴴ R: 1 + 2 Nt r − r² reals.
    """
    if not low_rank:
        return (np.triu(row.real) + np.tril(row.imag, -1)).ravel()
    parts = [np.empty(0)]
    for sizes, vectors, is_direct in zip(*np.linalg.eigh(row), direct, strict=True):
        least = LEFT_OUT
        if is_direct:
            # A weak direct link must survive, so its threshold is relative too. Beside a direct
            # ray it loses nothing, as less fading would promise a higher rate.
            least = ROUNDING * sizes[-1] if rays else LEFT_OUT * min(sizes[-1], 1.0)
        kept = sizes > least
        rank = int(kept.sum())
        factor = np.linalg.qr((vectors[:, kept] * np.sqrt(sizes[kept])).conj().T).R
        factor = factor * np.exp(-1j * np.angle(factor.diagonal()))[:, None]
        above = factor[np.triu_indices(rank, 1, len(sizes))]
        parts += [np.array([rank]), factor.diagonal().real, above.real, above.imag]
    return np.concatenate(parts)


def unpack_row(
    values: np.ndarray, antennas: int, direct: np.ndarray, low_rank: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The row at the head of `values`, and the values that follow it.

    A cross link is overstated by what the low-rank form dropped, so that rates stay true.
    """
    shape = len(direct), antennas, antennas
    if not low_rank:
        packed, values = np.split(values, [np.prod(shape)])
        packed = packed.reshape(shape)
        real, imag = np.triu(packed, 1), np.tril(packed, -1)
        return np.triu(packed) + real.mT + 1j * (imag - imag.mT), values
    row = np.zeros(shape, complex)
    for link, is_direct in zip(row, direct, strict=True):
        rank = int(values[0])
        index = np.triu_indices(rank, 1, antennas)
        ends = np.cumsum([rank, len(index[0]), len(index[0])])
        diagonal, real, imag, values = np.split(values[1:], ends)
        factor = np.eye(rank, antennas, dtype=complex) * diagonal[:, None]
        factor[index] = real + 1j * imag
        link[:] = factor.conj().T @ factor
        if not is_direct and rank < antennas:
            link += LEFT_OUT * np.eye(antennas)
    return row, values
