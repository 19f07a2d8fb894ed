"""From the angles of a path to its covariance at a planar array: E[h hᴴ] = R + m mᴴ.

The diffuse part is R = β / (K + 1) · P ⊗ V ⊗ A, over slants, rows and columns. V and A are
Toeplitz, so a link is held as their first columns until its matrix is needed. Each entry is the
mean of a periodic function of an angle: Σ F_k χ_k, with the function's Fourier coefficients F and
the characteristic function χ of the angle.
"""

import re
from dataclasses import dataclass

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios.covariance import toeplitz
from scenarios.generators.tr38901 import element_gain_db
from scenarios.generators.urban.paths import Paths
from scenarios.limits import MAX_ANTENNAS

MOST_IN_LINE = 128  # elements in a row or a column


@dataclass(frozen=True)
class Factors:
    """Links in factored form. Each array has an entry a link."""

    diffuse: np.ndarray  # β / (K + 1)
    leakage: np.ndarray
    vertical: np.ndarray  # (n, rows): V[i, 0]
    horizontal: np.ndarray  # (n, columns): A[i, 0]
    ray: np.ndarray  # its amplitude at a vertically polarised port
    azimuth: np.ndarray  # of the ray, from boresight
    zenith: np.ndarray

    def __getitem__(self, chosen: np.ndarray | slice) -> "Factors":
        return Factors(**{name: array[chosen] for name, array in vars(self).items()})


class PortArray:
    """Ports in slants × rows × columns, for users who are polarised vertically.

    One slant is vertical, and two are ±45°. Elements are half a wavelength apart. A port drives
    `subarray` elements of a column, with phases that tilt it; the elements themselves stay level.
    """

    def __init__(self, shape: tuple[int, int, int], subarray: int, tilt_deg: float) -> None:
        self.shape = self.slants, self.rows, self.columns = shape
        self.size = self.slants * self.rows * self.columns
        if self.size > MAX_ANTENNAS or max(self.rows * subarray, self.columns) > MOST_IN_LINE:
            raise InputError(
                f"the array is too large: it may have {MAX_ANTENNAS} ports, and {MOST_IN_LINE} "
                "elements in a row or a column."
            )
        self._subarray, self._tilt_cosine = subarray, np.cos(np.radians(90 + tilt_deg))
        zenith = _circle(self.rows * subarray)
        elevation_deg = np.degrees(np.angle(np.exp(1j * (zenith - np.pi / 2))))
        pattern = 10 ** (element_gain_db(0, elevation_deg) / 10) * self._tilt_gain(zenith)
        samples = pattern[:, None] * self._along_column(zenith)
        self._vertical = _series(samples, self.rows * subarray)
        self._horizontal: dict[int, np.ndarray] = {}

    def port_gain(self, azimuth: np.ndarray, zenith: np.ndarray) -> np.ndarray:
        """One port's linear gain in a direction: G · |wᴴa|²."""
        element_db = element_gain_db(np.degrees(azimuth), np.degrees(zenith) - 90)
        return 10 ** (element_db / 10) * self._tilt_gain(zenith)

    def factors(self, paths: Paths, path: np.ndarray, boresight_deg: np.ndarray) -> Factors:
        """The links along these of the paths, from arrays that face these ways."""
        orders = np.arange(len(self._vertical) // 2)
        laplacian = 1 / (1 + (orders * paths.zenith_spread[:, None]) ** 2 / 2)
        characteristic = _harmonics(paths.diffuse_zenith[None], len(orders)) * laplacian
        vertical = _mean(characteristic, self._vertical)[path]
        azimuth, zenith = paths.azimuth[path] - np.radians(boresight_deg), paths.zenith[path]
        diffuse = (paths.gain / (paths.k_factor + 1))[path]
        ray, lit = np.zeros(len(path)), paths.k_factor[path] > 0
        ray_gain = diffuse[lit] * paths.k_factor[path][lit]
        ray[lit] = np.sqrt(ray_gain * self.port_gain(azimuth[lit], zenith[lit]))
        horizontal = self._horizontal_lags(paths, path, boresight_deg)
        return Factors(diffuse, paths.leakage[path], vertical, horizontal, ray, azimuth, zenith)

    def trace(self, links: Factors) -> np.ndarray:
        """tr Q of each link."""
        diffuse = links.diffuse * links.vertical[:, 0].real * links.horizontal[:, 0].real
        if self.slants == 2:
            diffuse *= 1 + links.leakage
        return self.rows * self.columns * (diffuse + links.ray**2)

    def top_bound(self, links: Factors) -> np.ndarray:
        """A bound on λmax(Q), that needs no eigenvalues. λmax(P) is 1."""
        diffuse = links.diffuse * _top_bound(links.vertical) * _top_bound(links.horizontal)
        return diffuse + self.rows * self.columns * links.ray**2

    def covariances(self, links: Factors) -> tuple[np.ndarray, np.ndarray]:
        """Q (n, size, size), and the direct rays m (n, size)."""
        count = len(links.ray)
        P = np.ones((count, self.slants, self.slants)) / self.slants
        if self.slants == 2:
            P += links.leakage[:, None, None] * np.array([[1, -1], [-1, 1]]) / 2
        V = _clip_negative_eigenvalues(toeplitz(links.vertical))
        A = _clip_negative_eigenvalues(toeplitz(links.horizontal))
        PV = np.einsum("n,npq,nik->npiqk", links.diffuse, P, V)
        R = np.einsum("npiqk,ncd->npicqkd", PV, A).reshape(count, self.size, self.size)
        along_row = self._along_row(np.sin(links.zenith) * np.sin(links.azimuth))
        steering = self._along_column(links.zenith)[:, :, None] * along_row[:, None, :]
        amplitude = links.ray[:, None] / np.sqrt(self.slants)
        mean = amplitude * np.tile(steering.reshape(count, -1), self.slants)
        return R + mean[:, :, None] * mean[:, None, :].conj(), mean

    def _horizontal_lags(
        self, paths: Paths, path: np.ndarray, boresight_deg: np.ndarray
    ) -> np.ndarray:
        orders = np.arange(_orders(self.columns))
        lobes = _harmonics(paths.azimuth + paths.lobe_offsets, len(orders))
        widths, width_of = np.unique(paths.lobe_width, return_inverse=True)
        lobes *= np.exp(-((widths[:, None] * orders) ** 2) / 2)[width_of]
        boresights, boresight_of = np.unique(np.radians(boresight_deg), return_inverse=True)
        turning = np.exp(-1j * boresights[:, None] * orders)
        # A row looks shorter from above or below, by sin θ. One series serves each hundredth.
        hundredths = np.rint(100 * np.sin(paths.diffuse_zenith[path])).astype(int)
        lags = np.empty((len(path), self.columns), complex)
        for level in np.unique(hundredths).tolist():
            alike = np.flatnonzero(hundredths == level)
            characteristic = lobes[path[alike]]
            characteristic *= turning[boresight_of[alike]]
            lags[alike] = _mean(characteristic, self._horizontal_series(level))
        return lags

    def _horizontal_series(self, hundredths: int) -> np.ndarray:
        if hundredths not in self._horizontal:
            azimuth = _circle(self.columns)
            pattern_db = element_gain_db(np.degrees(azimuth), 0) - element_gain_db(0, 0)
            steering = self._along_row(hundredths / 100 * np.sin(azimuth))
            samples = 10 ** (pattern_db[:, None] / 10) * steering
            self._horizontal[hundredths] = _series(samples, self.columns)
        return self._horizontal[hundredths]

    def _along_row(self, sine: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.pi * np.outer(sine, np.arange(self.columns)))

    def _along_column(self, zenith: np.ndarray) -> np.ndarray:
        return np.exp(1j * np.pi * self._subarray * np.outer(np.cos(zenith), np.arange(self.rows)))

    def _tilt_gain(self, zenith: np.ndarray) -> np.ndarray:
        phases = np.pi * np.outer(np.cos(zenith) - self._tilt_cosine, np.arange(self._subarray))
        return np.abs(np.exp(1j * phases).sum(axis=1)) ** 2 / self._subarray


def array_shape(antennas: object) -> tuple[int, int, int]:
    """Slants, rows and columns, from 8 (one row), "4x8" (rows × columns) or "4x8x2" (±45°)."""
    if not isinstance(antennas, str | list | tuple):
        return 1, 1, values.whole("antennas", antennas, 1)
    size = r"\s*([1-9]\d{0,5})\s*"
    found = re.fullmatch(rf"{size}[x×]{size}(?:[x×]\s*([12])\s*)?", str(antennas).lower())
    if not found:
        raise InputError(
            f"antennas must be a number, rows x columns such as 4x8, or 4x8x2 for two "
            f"polarisations; not {values.shown(antennas)}."
        )
    return int(found[3] or 1), int(found[1]), int(found[2])


def _orders(elements: int) -> int:
    """How many harmonics describe the element's pattern and a line of so many elements."""
    return 25 + 4 * elements


def _circle(elements: int) -> np.ndarray:
    return np.linspace(0, 2 * np.pi, max(1024, 4 * _orders(elements)), endpoint=False)


def _series(samples: np.ndarray, elements: int) -> np.ndarray:
    """From functions on `_circle`, their coefficients of cos 0, sin 0, cos x, sin x, cos 2x, …"""
    fourier = np.fft.fft(samples, axis=0) / len(samples)
    orders = np.arange(_orders(elements))
    series = np.empty((2 * len(orders), samples.shape[1]), complex)
    series[0::2] = fourier[orders] + fourier[-orders]
    series[1::2] = 1j * (fourier[orders] - fourier[-orders])
    series[0] /= 2
    return series


def _mean(characteristic: np.ndarray, series: np.ndarray) -> np.ndarray:
    """As reals, χ_k = E[e^{jkx}] is E[cos kx], E[sin kx]: one real product gives every mean."""
    return (characteristic.view(float) @ series.view(float)).view(complex)


def _harmonics(angles: np.ndarray, orders: int) -> np.ndarray:
    """(n, orders): the mean of e^{jk · angle} over the first axis of the angles."""
    base = np.exp(1j * angles)
    power = np.full(base.shape, 1 / len(base), complex)
    found = np.empty((orders, base.shape[1]), complex)
    for row in found:
        power.sum(axis=0, out=row)
        power *= base
    return np.ascontiguousarray(found.T)


def _clip_negative_eigenvalues(matrices: np.ndarray) -> np.ndarray:
    """Cutting a series short leaves small negative eigenvalues."""
    levels, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(levels, 0)[:, None, :]) @ vectors.conj().mT


def _top_bound(lags: np.ndarray) -> np.ndarray:
    """(Σ λ⁴)^¼ of each Toeplitz matrix, which is within a few percent of λmax."""
    matrices = toeplitz(lags)
    squares = (matrices @ matrices).view(float)
    return np.einsum("nab,nab->n", squares, squares) ** 0.25
