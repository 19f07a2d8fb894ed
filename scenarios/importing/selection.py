"""Choosing stations, users, a drop and parts of other axes, without ever guessing."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios.importing.options import AXES, PICKED_AXES, ImportOptions
from scenarios.importing.source import Source


@dataclass(frozen=True)
class Selection:
    """Indices by axis number, and the file's own numbers of our stations and users."""

    picks: dict[int, np.ndarray]
    stations: np.ndarray
    users: np.ndarray


def choose(source: Source, options: ImportOptions, row: int | None = None) -> Selection:
    """With `row`, one station is kept, with its links to all the users."""
    wanted = {axis_number(source, name): spec for name, spec in options.select.items()}
    if any(source.axes[at] in ("station", "user", "cell") for at in wanted):
        raise InputError("pick stations and users with --stations and --users, not --select.")
    if options.drop is not None and ("drop" in source.axes or options.drop):
        wanted[axis_number(source, "drop")] = options.drop
    picks = {at: indices(source.axes[at], spec, source.shape[at]) for at, spec in wanted.items()}
    for at, axis in enumerate(source.axes):
        if axis == "antenna" and at in picks:
            picks |= dict.fromkeys(source.places(axis), picks[at])
        count = len(picks[at]) if at in picks else source.shape[at]
        if axis in PICKED_AXES and count > 1 and axis not in options.average:
            one = "--drop 0" if axis == "drop" else f"--select {axis}=0"
            other = "" if axis == "carrier" else f", or give --average {axis}"
            raise InputError(
                f"the {axis} axis has {count} entries ({source.describe()}), and averaging them "
                f"would mix different channels. Pick one with {one}{other}."
            )
        if axis == "complex" and count != 2:
            raise InputError(
                f"the complex axis needs 2 entries, real and imaginary ({source.describe()})."
            )
    stations, users = _pairs(source, options) if row is None else _row(source, options, row)
    return Selection(picks, stations, users)


def axis_number(source: Source, name: Any) -> int:
    """An axis by its name, or by its place in --axes, from 0."""
    if re.fullmatch(r"[0-9]{1,3}", str(name).strip()):
        return values.whole("the axis number", int(name), 0, len(source.axes) - 1)
    axis = values.word("axis", name, AXES)
    places = source.places(axis)
    if not places:
        raise InputError(f"there is no {axis} axis. The axes are: {source.describe()}.")
    if len(places) > 1 and axis != "antenna":
        raise InputError(
            f"axes {values.listed(places)} are all named {axis}. Give the number of one."
        )
    return places[0]


def indices(name: str, spec: Any, length: int, repeats: bool = False) -> np.ndarray:
    """From 3, [0, 2] or "0,2,4:8". A range start:stop:step leaves out its stop, as in Python."""
    if spec is None:
        return np.arange(length)
    if isinstance(spec, str):
        pieces = re.sub(r"\s*:\s*", ":", spec.strip("[] ")).replace(",", " ").split()
        found = np.concatenate([np.empty(0), *(_range(name, piece, length) for piece in pieces)])
    else:
        found = values.reals(name, list(spec) if isinstance(spec, range) else spec).ravel()
    if not len(found):
        raise InputError(f"{values.shown(spec)} selects no {name}.")
    if len(bad := found[(found < 0) | (found >= length) | (found % 1 != 0)]):
        raise InputError(f"there is no {name} {bad[0]:g}: they run from 0 to {length - 1}.")
    if not repeats and len(np.unique(found)) < len(found):
        raise InputError(f"{values.shown(spec)} names one {name} twice. Each may appear once.")
    return found.astype(int)


def _range(name: str, piece: str, length: int) -> np.ndarray:
    if re.fullmatch(r"-?\d{1,12}", piece):
        return np.array([int(piece)])
    span = re.fullmatch(r"(\d{0,12}):(\d{0,12})(?::([1-9]\d{0,11}))?", piece)
    if not span:
        raise InputError(
            f"cannot read {values.shown(piece)} as a {name}. Write 0,2 or 0:8 or 0:8:2."
        )
    if int(span[2] or length) > length:
        raise InputError(f"{piece} runs past the {name} axis, which has {length} entries.")
    return np.arange(int(span[1] or 0), int(span[2] or length), int(span[3] or 1))


def _pairs(source: Source, options: ImportOptions) -> tuple[np.ndarray, np.ndarray]:
    station_count, user_count = source.length("station"), source.length("user")
    in_cells = "cell" in source.axes
    if in_cells and source.length("cell") != station_count:
        raise InputError(f"each station needs one cell, but the axes are: {source.describe()}.")
    stations = indices("station", options.stations, station_count)
    if options.users is not None:
        users = indices("user", options.users, user_count, repeats=in_cells)
    elif in_cells and user_count == 1:
        users = np.zeros(1, int)
    elif not in_cells and user_count == station_count:
        users = stations
    else:
        where = " in each cell" if in_cells else ""
        raise InputError(
            f"which user does each station serve? There are {station_count} stations and "
            f"{user_count} users{where} ({source.describe()}). Give --users with one user for "
            "each station, counting from 0."
        )
    if in_cells and len(users) == 1:
        users = np.repeat(users, len(stations))
    if len(users) != len(stations):
        raise InputError(
            f"--users names {len(users)} users for {len(stations)} stations. Each station serves "
            "one: give as many, or keep fewer stations with --stations."
        )
    return stations, users


def _row(source: Source, options: ImportOptions, row: int) -> tuple[np.ndarray, np.ndarray]:
    if source.length("station") > 1:
        stations, users = _pairs(source, options)
        return stations[[values.whole("row", row, 0, len(stations) - 1)]], users
    users = indices("user", options.users, source.length("user"))
    values.whole("row", row, 0, len(users) - 1)
    return np.zeros(1, int), users
