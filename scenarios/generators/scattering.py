"""Local scattering at a linear array, for the `hex` model."""

import numpy as np


class LocalScattering:
    """r[m] = E[exp(j 2π d m sin(φ + δ))] for Gaussian δ, so that Q[l, m] = r[l − m].

    That is eq. 2.23 of Björnson, Hoydis and Sanguinetti, Massive MIMO Networks. Expanding
    exp(j z sin θ) = Σ J_n(z) exp(j n θ) makes the mean exact at any spread σ: each term is
    damped by exp(−n² σ² / 2).
    """

    def __init__(self, antennas: int, spacing_wavelengths: float, spread_deg: float) -> None:
        spread = np.radians(spread_deg)
        highest = int(9 / spread) + 1  # beyond this order the damping is below 1e-17
        self._orders = np.arange(-highest, highest + 1)
        z = 2 * np.pi * spacing_wavelengths * np.arange(antennas)
        # The J_n(z) are Fourier coefficients, so an FFT gives them without loading SciPy.
        points = 2 * (int(z[-1]) + highest + 64)
        circle = np.sin(2 * np.pi * np.arange(points) / points)
        bessel = np.stack(
            [np.fft.fft(np.exp(1j * one * circle))[self._orders].real for one in z], axis=1
        )
        self._terms = bessel / points * np.exp(-((self._orders * spread) ** 2) / 2)[:, None]

    def covariances(self, angle_deg: np.ndarray, antennas: int) -> np.ndarray:
        """(n, antennas, antennas), each of trace `antennas`, for n angles from broadside."""
        r = np.exp(1j * np.radians(angle_deg)[:, None] * self._orders) @ self._terms[:, :antennas]
        both_ways = np.concatenate([r[:, :0:-1].conj(), r], axis=1)
        index = np.arange(antennas)
        return both_ways[:, index[:, None] - index + antennas - 1]
