"""Stations and users at coordinates that the user gives."""

from typing import Any

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError

SECTORS_DEG = (30.0, 150.0, 270.0)


def checked_points(name: str, rows: Any, widths: tuple[int, ...] = (2,)) -> np.ndarray:
    table = values.reals(name, rows)
    if table.ndim != 2 or table.shape[1] not in widths or not table.size:
        raise InputError(f"{name} must be rows of x and y in metres, such as [[0, 0], [500, 0]].")
    if np.abs(table).max() > 1e8:
        raise InputError(f"{name} has a coordinate above 1e8. Give metres.")
    return table


def ring_count(rings: int | None, sites: Any) -> int:
    if rings is not None and sites is not None:
        raise InputError("give rings or sites, not both.")
    return 1 if rings is None else rings


def stations_at(sites: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each station's place and azimuth: three for a row of x, y, and one for x, y, azimuth."""
    if sites.shape[1] == 3:
        return sites[:, :2], sites[:, 2]
    return np.repeat(sites, 3, axis=0), np.tile(SECTORS_DEG, len(sites))


def site_warnings(xy_m: np.ndarray) -> list[str]:
    if 0 < np.ptp(xy_m, axis=0).max() < 10:
        return ["the sites are under 10 m apart. Give metres, not degrees or kilometres."]
    return []


def user_warnings(distance_m: np.ndarray) -> list[str]:
    """From each user's distance to its station."""
    if len(near := np.flatnonzero(distance_m < 10)):
        return [
            f"user {values.listed(near)}: under 10 m from the station, where the path loss model "
            "does not hold. Coordinates are in metres, not degrees or kilometres."
        ]
    return []
