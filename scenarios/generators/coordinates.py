"""Stations and users at coordinates that the user gives."""

import numpy as np

from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from scenarios.scenario import caveat_where

SECTORS_DEG = (30.0, 150.0, 270.0)


def checked_points(name: str, rows: object, widths: tuple[int, ...] = (2,)) -> np.ndarray:
    table = values.reals(name, rows)
    if table.ndim != 2 or table.shape[1] not in widths or not table.size:
        raise InputError(f"{name} must be rows of x and y in metres, such as [[0, 0], [500, 0]].")
    if np.abs(table).max() > 1e8:
        raise InputError(f"{name} has a coordinate above 1e8. Give metres.")
    return table


def stations_at(rows: object) -> tuple[np.ndarray, np.ndarray]:
    """Each station's place and azimuth: three for a row of x, y, and one for x, y, azimuth."""
    sites = checked_points("sites", rows, (2, 3))
    if sites.shape[1] == 3:
        return sites[:, :2], sites[:, 2]
    return np.repeat(sites, 3, axis=0), np.tile(SECTORS_DEG, len(sites))


def site_caveats(xy_m: np.ndarray) -> list[Caveat]:
    text = "the sites are under 10 m apart. Give metres, not degrees or kilometres."
    return [Caveat("sites-too-near", text)] if 0 < np.ptp(xy_m, axis=0).max() < 10 else []


def user_caveats(distance_m: np.ndarray) -> list[Caveat]:
    """From each user's distance to its station."""
    text = (
        "under 10 m from the station, where the path loss model does not hold. Coordinates are in "
        "metres, not degrees or kilometres."
    )
    return caveat_where(distance_m < 10, "user", "user-too-near", text)
