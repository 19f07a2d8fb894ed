"""Where the stations and users stand, for the map."""

from dataclasses import dataclass, replace

import numpy as np

from cobeam_base.errors import InputError
from cobeam_base.values import real, reals, whole


@dataclass(frozen=True, eq=False)
class Layout:
    """Positions on a flat map, and the direction that each station's array faces.

    Angles run anticlockwise from the x axis. Towards the bearing `azimuth_deg[k] + φ`, station
    k's steering vector is a[l] = exp(j 2π spacing_wavelengths · l · sin φ), l = 0 .. Nt − 1.
    A beam w radiates |aᴴw|² there, times the element's gain, which is
    8 − min(12 (φ / 65°)², 30) dBi in the horizontal plane.

    An array that is not one row has `array_shape`: its slants, rows and columns, in the order of
    its ports. Then l counts the columns. On the horizon rows add in phase, and slants in power.
    """

    station_xy_m: np.ndarray  # (K, 2)
    azimuth_deg: np.ndarray  # (K,)
    user_xy_m: np.ndarray  # (J, 2)
    spacing_wavelengths: float = 0.5
    array_shape: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        fields = vars(self)  # the instance is frozen
        fields["azimuth_deg"] = reals("azimuth_deg", self.azimuth_deg).ravel()
        for name in ("station_xy_m", "user_xy_m"):
            fields[name] = points = reals(name, fields[name])
            if points.ndim != 2 or points.shape[1] != 2:
                raise InputError(f"{name} has shape {points.shape}, but needs rows of x and y.")
        if len(self.station_xy_m) != len(self.azimuth_deg):
            raise InputError("station_xy_m needs one row for each azimuth.")
        spacing = np.squeeze(self.spacing_wavelengths).tolist()
        fields["spacing_wavelengths"] = real("spacing_wavelengths", spacing, 0.01, 10)
        if self.array_shape is not None:
            sizes = reals("array_shape", self.array_shape).ravel()
            if len(sizes) != 3:
                raise InputError("array_shape must hold the numbers of slants, rows and columns.")
            fields["array_shape"] = tuple(whole("array_shape", n, 1) for n in sizes)

    def part(self, stations: np.ndarray, users: np.ndarray) -> "Layout":
        return replace(
            self,
            station_xy_m=self.station_xy_m[stations],
            azimuth_deg=self.azimuth_deg[stations],
            user_xy_m=self.user_xy_m[users],
        )
