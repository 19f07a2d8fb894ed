"""Choosing stations, users, a drop and parts of other axes, without ever guessing."""

import re
from dataclasses import dataclass, replace

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios.importing.options import AXES, PICKED_AXES, ImportOptions, Numbers
from scenarios.importing.source import Source
from scenarios.limits import MAX_SPARSE_STATIONS


@dataclass(frozen=True)
class Selection:
    """Indices by axis number, and the file's own numbers of our stations and users."""

    picks: dict[int, np.ndarray]
    stations: np.ndarray
    users: np.ndarray
    cells: np.ndarray | None
    """Each user's cell, if `users` count within cells."""
    serving: np.ndarray | None
    """Each user's station, by our numbers. None stands for the strongest."""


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
    return _network(source, options, picks) if row is None else _row(source, options, picks, row)


def axis_number(source: Source, name: str) -> int:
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


def indices(name: str, spec: Numbers | None, length: int, repeats: bool = False) -> np.ndarray:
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


def _network(source: Source, options: ImportOptions, picks: dict[int, np.ndarray]) -> Selection:
    in_cells = "cell" in source.axes
    if in_cells and source.length("cell") != source.length("station"):
        raise InputError(f"each station needs one cell, but the axes are: {source.describe()}.")
    stations = indices("station", options.stations, source.length("station"))
    own = np.arange(len(stations))
    if options.serving is None:
        users = _one_user_each(source, options, stations)
    else:
        users = indices("user", options.users, source.length("user"))
        if in_cells:  # the chosen users of every cell, cell by cell
            own, users = np.repeat(own, len(users)), np.tile(users, len(stations))
    cells = stations[own] if in_cells else None
    if options.serving is None or (options.serving == "cell" and in_cells):
        return Selection(picks, stations, users, cells, own)
    return Selection(picks, stations, users, cells, _serving(options, len(stations), len(users)))


def _one_user_each(source: Source, options: ImportOptions, stations: np.ndarray) -> np.ndarray:
    station_count, user_count = source.length("station"), source.length("user")
    in_cells = "cell" in source.axes
    if options.users is not None:
        users = indices("user", options.users, user_count, repeats=in_cells)
    elif in_cells and user_count == 1:
        users = np.zeros(1, int)
    elif not in_cells and user_count == station_count:
        users = stations
    else:
        where, rule = (" in each cell", "cell") if in_cells else ("", "strongest")
        raise InputError(
            f"which user does each station serve? There are {station_count} stations and "
            f"{user_count} users{where} ({source.describe()}). Give --serving with each user's "
            f"station, or --serving {rule}, or --users with one user for each station."
        )
    if in_cells and len(users) == 1:
        users = np.repeat(users, len(stations))
    if len(users) != len(stations):
        raise InputError(
            f"--users names {len(users)} users for {len(stations)} stations. Give one for each, "
            "or say with --serving which station serves whom."
        )
    return users


def _serving(options: ImportOptions, stations: int, users: int) -> np.ndarray | None:
    if options.serving == "cell":
        raise InputError("--serving cell needs an axis named cell. List each user's station.")
    if options.serving == "strongest":
        return None
    serving = indices("serving station", options.serving, stations, repeats=True)
    if len(serving) != users:
        raise InputError(
            f"--serving has {len(serving)} entries for {users} users. Give each user's station, "
            "or keep fewer users with --users."
        )
    return serving


def _row(
    source: Source, options: ImportOptions, picks: dict[int, np.ndarray], row: int
) -> Selection:
    if source.length("station") > 1:
        whole = _network(source, options, picks)
        station = values.whole("row", row, 0, len(whole.stations) - 1)
        return replace(whole, stations=whole.stations[[station]])
    users = indices("user", options.users, source.length("user"))
    if options.serving is None:
        serving: np.ndarray | None = np.arange(len(users))
    else:
        serving = _serving(options, MAX_SPARSE_STATIONS, len(users))
    values.whole("row", row, 0, len(users) - 1 if options.serving is None else MAX_SPARSE_STATIONS)
    return Selection(picks, np.zeros(1, int), users, None, serving)
