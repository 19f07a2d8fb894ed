"""Urban macro propagation after 3GPP TR 38.901, and local scattering at a linear array."""

import numpy as np

LIGHT_M_PER_S = 299_792_458.0


def path_loss_db(
    ground_m: np.ndarray,
    line_of_sight: np.ndarray,
    carrier_ghz: float,
    station_height_m: float,
    user_height_m: float,
) -> np.ndarray:
    """Path loss over a distance along the ground, without shadowing."""
    rise_m = station_height_m - user_height_m
    log_distance = np.log10(np.hypot(ground_m, rise_m))
    carrier_db = 20 * np.log10(carrier_ghz)
    break_m = 4 * (station_height_m - 1) * (user_height_m - 1) * carrier_ghz * 1e9 / LIGHT_M_PER_S
    near = 28 + 22 * log_distance + carrier_db
    far = 28 + 40 * log_distance + carrier_db - 9 * np.log10(break_m**2 + rise_m**2)
    clear = np.where(ground_m < break_m, near, far)
    blocked = 13.54 + 39.08 * log_distance + carrier_db - 0.6 * (user_height_m - 1.5)
    return np.where(line_of_sight, clear, np.maximum(clear, blocked))


def line_of_sight_probability(ground_m: np.ndarray) -> np.ndarray:
    """For users below 13 m."""
    near = 18 / np.maximum(ground_m, 18)
    return near + np.exp(-ground_m / 63) * (1 - near)


def element_gain_db(azimuth_deg: np.ndarray, elevation_deg: np.ndarray) -> np.ndarray:
    """One element's gain in dBi, at angles from its boresight."""
    azimuth_deg = (azimuth_deg + 180) % 360 - 180
    return 8 - np.minimum(12 * (azimuth_deg / 65) ** 2 + 12 * (elevation_deg / 65) ** 2, 30)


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
