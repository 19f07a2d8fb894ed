"""The urban macro and urban micro (street canyon) models of 3GPP TR 38.901 V16.1.

The constants were read from Sionna 2.2.0's transcription. Lengths are in metres, angles in
degrees and the carrier in GHz. Later releases of the report have narrower spreads: do not mix them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import log10 as lg

LIGHT_M_PER_S = 299_792_458.0
NOISE_DBM_PER_HZ = -174 + 9  # thermal noise, and the receiver's noise figure
OUTDOOR_HEIGHT_M = 1.5
FLOOR_HEIGHT_M = 3.0
CLEAR_CORRELATION_M = 50.0
MOST_ASD_DEG, MOST_ZSD_DEG = 104.0, 52.0
LOS, NLOS, INDOOR = range(3)
Values = float | np.ndarray
"""One value for all links, or one for each."""
Normal = tuple[float, float]
"""A mean and a standard deviation."""
NO_RAY = (-np.inf, 0)


@dataclass(frozen=True, kw_only=True)
class LargeScale:
    """The large-scale parameters, laid out as in the report: each for LOS, NLOS and INDOOR."""

    shadowing_db: list[float]
    k_factor_db: list[Normal]
    lg_asd: list[Normal]
    lobe_width_deg: list[float]
    xpr_db: list[Normal]
    sf_asd: list[float]
    """This and the next three are cross-correlations."""
    asd_zsd: list[float]
    sf_k: list[float]
    k_asd: list[float]
    correlation_m: list[tuple[float, float, float, float]]
    """Of SF, K, ASD and ZSD."""
    lobe_correlation_m: list[float]

    @property
    def mixing(self) -> np.ndarray:
        """Turns four independent unit normals into SF, K, ASD and ZSD. Positive SF is a gain."""
        states = zip(self.sf_k, self.sf_asd, self.k_asd, self.asd_zsd, strict=True)
        correlations = [
            [[1, sf_k, sf_asd, 0], [sf_k, 1, k_asd, 0], [sf_asd, k_asd, 1, zsd], [0, 0, zsd, 1]]
            for sf_k, sf_asd, k_asd, zsd in states
        ]
        return np.linalg.cholesky(np.array(correlations))

    @property
    def leakage(self) -> np.ndarray:
        """The mean power that reaches the other polarisation: E[1 / XPR]."""
        mean, deviation = np.multiply(self.xpr_db, np.log(10) / 10).T
        return np.exp(deviation**2 / 2 - mean)


@dataclass(frozen=True)
class Environment(ABC):
    """One model at a carrier and a station height.

    In the methods, `d` is the distance along the ground, `h` the user's height, and `clear` says
    whether the outdoor part of the path is in line of sight.
    """

    carrier_ghz: float
    height_m: float

    name: ClassVar[str]
    usual_height_m: ClassVar[float]
    nearest_user_m: ClassVar[float]
    power_dbm: ClassVar[float]
    _clear_db: ClassVar[tuple[float, float, float]]

    @property
    @abstractmethod
    def large_scale(self) -> LargeScale: ...

    @abstractmethod
    def clear_probability(self, outdoor_m: np.ndarray, h: Values) -> np.ndarray: ...

    @abstractmethod
    def lg_zsd(self, d: np.ndarray, h: Values, clear: np.ndarray) -> tuple[np.ndarray, Values]:
        """The mean and s.d. of lg ZSD."""

    @abstractmethod
    def blocked_zenith_offset_deg(self, d: np.ndarray, h: Values) -> np.ndarray: ...

    @abstractmethod
    def _blocked_loss_db(self, lg_distance: np.ndarray, h: Values) -> np.ndarray: ...

    def clutter_height_m(self, d: np.ndarray, h: Values, uniform: np.ndarray) -> Values:
        """The effective environment height h_E, from a draw between 0 and 1."""
        return 1

    def path_loss_db(
        self, d: np.ndarray, h: Values, clear: np.ndarray, clutter_m: Values = 1
    ) -> np.ndarray:
        """Without shadowing and walls."""
        at_one_m, near_slope, far_correction = self._clear_db
        rise_m = self.height_m - h
        lg_distance = lg(np.hypot(d, rise_m))
        carrier_db = 20 * lg(self.carrier_ghz)
        heights = 4 * (self.height_m - clutter_m) * (h - clutter_m)
        break_m = heights * self.carrier_ghz * 1e9 / LIGHT_M_PER_S
        near = at_one_m + near_slope * lg_distance + carrier_db
        far = at_one_m + 40 * lg_distance + carrier_db - far_correction * lg(break_m**2 + rise_m**2)
        loss = np.where(d < break_m, near, far)
        return np.where(clear, loss, np.maximum(loss, self._blocked_loss_db(lg_distance, h)))

    def wall_loss_db(self, high_loss: np.ndarray, normal: np.ndarray) -> np.ndarray:
        """The low-loss and high-loss walls, which we use below 6 GHz too, with their spread."""
        f = self.carrier_ghz
        materials_db = np.array([2 + 0.2 * f, 23 + 0.3 * f, 5 + 4 * f])
        glass, coated_glass, concrete = 10 ** (-materials_db / 10)
        low = 5 - 10 * lg(0.3 * glass + 0.7 * concrete) + 4.4 * normal
        high = 5 - 10 * lg(0.7 * coated_glass + 0.3 * concrete) + 6.5 * normal
        return np.where(high_loss, high, low)


class UMa(Environment):
    name = "UMa"
    usual_height_m = 25
    nearest_user_m = 35
    power_dbm = 49
    _clear_db = (28, 22, 9)

    @property
    def _lg_carrier(self) -> float:
        return lg(max(self.carrier_ghz, 6))

    @property
    def large_scale(self) -> LargeScale:
        g = self._lg_carrier
        return LargeScale(
            shadowing_db=[4, 6, 7],
            k_factor_db=[(9, 3.5), NO_RAY, NO_RAY],
            lg_asd=[(1.06 + 0.1114 * g, 0.28), (1.5 - 0.1144 * g, 0.28), (1.25, 0.42)],
            lobe_width_deg=[5, 2, 5],
            xpr_db=[(8, 4), (7, 3), (9, 5)],
            sf_asd=[-0.5, -0.6, 0.2],
            asd_zsd=[0.5, 0.5, -0.2],
            sf_k=[0, 0, 0],
            k_asd=[0, 0, 0],
            correlation_m=[(37, 12, 18, 15), (50, np.inf, 50, 50), (7, np.inf, 11, 25)],
            lobe_correlation_m=[40, 50, 15],
        )

    def clear_probability(self, outdoor_m: np.ndarray, h: Values) -> np.ndarray:
        return _street_probability(outdoor_m, 63) * (1 + _high_floor_term(outdoor_m, h))

    def clutter_height_m(self, d: np.ndarray, h: Values, uniform: np.ndarray) -> Values:
        low = 1 / (1 + _high_floor_term(d, h))
        share = (uniform - low) / np.maximum(1 - low, 1e-12)
        choices = np.floor((h - 13.5) / 3) + 1  # 12, 15, …, h − 1.5
        return np.where(uniform <= low, 1, 12 + 3 * np.minimum(share * choices // 1, choices - 1))

    def lg_zsd(self, d: np.ndarray, h: Values, clear: np.ndarray) -> tuple[np.ndarray, Values]:
        mean = np.where(clear, 0.75, 0.9) - 0.0021 * d - 0.01 * (h - 1.5)
        return np.maximum(mean, -0.5), np.where(clear, 0.40, 0.49)

    def blocked_zenith_offset_deg(self, d: np.ndarray, h: Values) -> np.ndarray:
        g = self._lg_carrier
        exponent = (0.208 * g - 0.782) * lg(np.maximum(d, 25)) + 2.03 - 0.13 * g - 0.07 * (h - 1.5)
        return 7.66 * g - 5.96 - 10**exponent

    def _blocked_loss_db(self, lg_distance: np.ndarray, h: Values) -> np.ndarray:
        return 13.54 + 39.08 * lg_distance + 20 * lg(self.carrier_ghz) - 0.6 * (h - 1.5)


class UMi(Environment):
    name = "UMi"
    usual_height_m = 10
    nearest_user_m = 10
    power_dbm = 44
    _clear_db = (32.4, 21, 9.5)

    @property
    def large_scale(self) -> LargeScale:
        g = lg(1 + max(self.carrier_ghz, 2))
        return LargeScale(
            shadowing_db=[4, 7.82, 7],
            k_factor_db=[(9, 5), NO_RAY, NO_RAY],
            lg_asd=[(1.21 - 0.05 * g, 0.41), (1.53 - 0.23 * g, 0.33 + 0.11 * g), (1.25, 0.42)],
            lobe_width_deg=[3, 10, 5],
            xpr_db=[(9, 3), (8, 3), (9, 5)],
            sf_asd=[-0.5, 0, 0.2],
            asd_zsd=[0.5, 0.5, -0.2],
            sf_k=[0.5, 0, 0],
            k_asd=[-0.2, 0, 0],
            correlation_m=[(10, 15, 8, 12), (13, np.inf, 10, 10), (7, np.inf, 11, 25)],
            lobe_correlation_m=[12, 15, 15],
        )

    def clear_probability(self, outdoor_m: np.ndarray, h: Values) -> np.ndarray:
        return _street_probability(outdoor_m, 36)

    def lg_zsd(self, d: np.ndarray, h: Values, clear: np.ndarray) -> tuple[np.ndarray, Values]:
        in_sight = np.maximum(0.83 - 0.0148 * d + 0.01 * np.abs(h - self.height_m), -0.21)
        blocked = np.maximum(0.2 - 0.0031 * d + 0.01 * np.maximum(h - self.height_m, 0), -0.5)
        return np.where(clear, in_sight, blocked), 0.35

    def blocked_zenith_offset_deg(self, d: np.ndarray, h: Values) -> np.ndarray:
        return -(10 ** (3.3 - 1.5 * lg(np.maximum(d, 10))))

    def _blocked_loss_db(self, lg_distance: np.ndarray, h: Values) -> np.ndarray:
        return 22.4 + 35.3 * lg_distance + 21.3 * lg(self.carrier_ghz) - 0.3 * (h - 1.5)


def element_gain_db(azimuth_deg: Values, elevation_deg: Values) -> np.ndarray:
    """One element's gain in dBi, at angles from its boresight."""
    azimuth_deg = (azimuth_deg + 180) % 360 - 180
    return 8 - np.minimum(12 * (azimuth_deg / 65) ** 2 + 12 * (elevation_deg / 65) ** 2, 30)


def noise_w(bandwidth_hz: float) -> float:
    return 10 ** (NOISE_DBM_PER_HZ / 10 - 3) * bandwidth_hz


def _street_probability(d: np.ndarray, decay_m: float) -> np.ndarray:
    near = 18 / np.maximum(d, 18)
    return near + np.exp(-d / decay_m) * (1 - near)


def _high_floor_term(d: np.ndarray, h: Values) -> np.ndarray:
    """C(d, h): users above 13 m see over more roofs."""
    term = 1.25 * (np.maximum(h - 13, 0) / 10) ** 1.5 * (d / 100) ** 3 * np.exp(-d / 150)
    return np.where(d > 18, term, 0)
