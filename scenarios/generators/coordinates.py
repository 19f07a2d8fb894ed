"""Stations and users at coordinates that the user gives, in a list or a table of x and y."""

import re
from pathlib import Path

import numpy as np

from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.reading import naming
from cobeam_base.values import shown
from scenarios.readers.tables import METRES, Heading, Table, by_spelling, words
from scenarios.scenario import caveat_where

SECTORS_DEG = (30.0, 150.0, 270.0)
PLACE_NAMES = by_spelling({"x": "x xm east easting", "y": "y ym north northing"})
AZIMUTH_WORDS = (
    "azimuth azimuthdeg az azi antennaazimuth sectorazimuth bearing heading direction dir "
    "orientation boresight"
)
COMPASS_NAMES = ("bearing", "heading")
COMPASS_REMARKS = {"north", "n", "compass", "true", "grid"}
DIRECTION = re.compile(r"(?!.*(tilt|elev|width))(.*(azim|bearing|direc|orient|boresight|angle))")
NAME_FRAME = "Head it 'azimuth (deg clockwise from north)' or 'azimuth (deg anticlockwise from x)'."
MAST_M = 10  # a mast's or a roof's panels stand within this of each other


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
        return _on_masts(sites[:, :2], sites[:, 2]), sites[:, 2]
    return np.repeat(sites, 3, axis=0), np.tile(SECTORS_DEG, len(sites))


def _on_masts(xy_m: np.ndarray, azimuth_deg: np.ndarray) -> np.ndarray:
    """Panels that stand close and face different ways are put where the first of them is."""
    from scipy.spatial import KDTree

    xy_m = xy_m.copy()
    for panels in KDTree(xy_m).query_ball_point(xy_m, MAST_M, return_sorted=True):
        if len(set(azimuth_deg[panels] % 360)) == len(panels):
            xy_m[panels] = xy_m[panels[0]]
    return xy_m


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


def read_coordinates(path: Path, sites: bool) -> tuple[np.ndarray, list[Caveat], list[str]]:
    """Rows of x and y in m, caveats, and a note on how any azimuths were read.

    Sites may have a third column: the azimuth in degrees, anticlockwise from the x axis.
    """
    names = PLACE_NAMES | by_spelling({"azimuth": AZIMUTH_WORDS} if sites else {})
    with naming(path):
        table = Table(path)
        header = table.header(names, least=2)
        if header is None or not {"x", "y"} <= header.headings.keys():
            raise InputError(
                "it needs a header with the columns x and y, in metres. "
                "Convert latitude and longitude first."
            )
        data = table.columns(header)
        if any(column.imag.any() for column in data.values()):
            raise InputError("it holds complex numbers. Give x and y in columns of their own.")
        x, y = header.headings["x"], header.headings["y"]
        points = np.column_stack([data["x"].real * _metres(x), data["y"].real * _metres(y)])
        if not x.remarks and x.name != "xm":
            _refuse_degrees(points)
        notes = []
        if "azimuth" in data:
            heading = header.headings["azimuth"]
            from_north, clockwise = _frame(heading, on_map="east" in x.text.lower())
            angles = data["azimuth"].real * (180 / np.pi if "rad" in heading.remarks else 1)
            if from_north or clockwise:
                angles = (90 * from_north + (-angles if clockwise else angles)) % 360
            points = np.column_stack([points, angles])
            notes.append(
                f"{path.name}: {shown(heading.text)} is read {'' if clockwise else 'anti'}clockwise"
                f" from {'north, which is the y axis' if from_north else 'the x axis'}."
            )
        elif sites:
            if unread := [cell for cell in header.cells if DIRECTION.match(cell.lower())]:
                raise InputError(
                    f"the column {shown(unread[0])} seems to hold directions. {NAME_FRAME}"
                )
            fault = "are at one place, and each would get three sectors."
            fix = "Give a site once, or head its directions azimuth."
            table.refuse_repeats(points @ [1, 1j], data["line"], f"{fault} {fix}")
    return points, table.caveats, notes


def _metres(heading: Heading) -> float:
    units = heading.remarks - {"east", "north", "easting", "northing", "utm"}
    if len(units) > 1 or not units <= METRES.keys():
        raise InputError(
            f"the column {shown(heading.text)} is in no unit of length that cobeam knows. "
            f"Give {', '.join(METRES)}, and convert latitude and longitude first."
        )
    return METRES[min(units, default="m")]


def _frame(heading: Heading, on_map: bool) -> tuple[bool, bool]:
    """Whether the angles count from north, and whether clockwise.

    on_map: the table has Easting and Northing, beside which an azimuth is a compass angle.
    """
    remarks, text = heading.remarks, " ".join(words(heading.text))
    anticlockwise = bool(remarks & {"ccw", "counter", "anti", "west"})
    clockwise = "cw" in remarks and not anticlockwise
    names_north = remarks & COMPASS_REMARKS or heading.name in COMPASS_NAMES
    if re.search(r"\b(from|of) (the )?(x|east)\b", text) and "from north" not in text:
        return False, clockwise
    if not names_north and (anticlockwise or remarks & {"x", "east"}):
        return False, clockwise
    if names_north or on_map:
        return True, not anticlockwise
    if remarks - {"deg", "rad"}:
        raise InputError(f"from where does {shown(heading.text)} count? {NAME_FRAME}")
    return False, False


def _refuse_degrees(points: np.ndarray) -> None:
    """Longitudes and latitudes, or kilometres, read as metres put places next to each other."""
    from scipy.spatial import KDTree

    places = np.unique(points, axis=0)
    if len(places) > 1 and np.abs(places).max() <= 360:
        nearest_m = KDTree(places).query(places, k=[2])[0].min()
        if nearest_m < 1:
            raise InputError(
                f"two places are {nearest_m:.2g} m apart, so x and y seem to be degrees or "
                "kilometres. Convert latitude and longitude, or state the unit: x (km) or x (m)."
            )
