"""Where the stations and users stand, for the map."""

from dataclasses import dataclass

import numpy as np

from cobeam_base.errors import InputError
from cobeam_base.values import real, reals


@dataclass(frozen=True, eq=False)
class Layout:
    """Positions on a flat map, and the direction that each station's linear array faces.

    Angles run anticlockwise from the x axis. Towards the bearing `azimuth_deg[k] + φ`, station
    k's steering vector is a[l] = exp(j 2π spacing_wavelengths · l · sin φ), l = 0 .. Nt − 1.
    A beam w radiates |aᴴw|² there, times the element's gain, which is
    8 − min(12 (φ / 65°)², 30) dBi in the horizontal plane.
    """

    station_xy_m: np.ndarray  # (K, 2)
    azimuth_deg: np.ndarray  # (K,)
    user_xy_m: np.ndarray  # (K, 2)
    spacing_wavelengths: float = 0.5

    def __post_init__(self) -> None:
        azimuths = reals("azimuth_deg", self.azimuth_deg).ravel()
        object.__setattr__(self, "azimuth_deg", azimuths)
        for name in ("station_xy_m", "user_xy_m"):
            points = reals(name, getattr(self, name))
            if points.shape != (len(azimuths), 2):
                raise InputError(
                    f"{name} has shape {points.shape}, but needs {len(azimuths)} rows of x and y."
                )
            object.__setattr__(self, name, points)
        spacing = real("spacing_wavelengths", self.spacing_wavelengths, 0.01, 10)
        object.__setattr__(self, "spacing_wavelengths", spacing)
