"""The arrays of one or more files as one array with named axes, and the choice of its entries.

Stations, users, a drop and parts of other axes are chosen by the options, and never guessed.
"""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from scenarios.importing.options import AXES, PICKED_AXES, SAMPLE_AXES, ImportOptions, Numbers
from scenarios.limits import MAX_SPARSE_STATIONS, check_array_size
from scenarios.readers.variable import Variable


@dataclass(frozen=True)
class Source:
    """`parts` is an object array of Variables. Its axes come first, and then each part's own."""

    parts: np.ndarray
    axes: tuple[str, ...]
    shape: tuple[int, ...]
    padded: bool  # some stations have fewer antennas

    def length(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def places(self, *names: str) -> list[int]:
        """The numbers of the axes that have one of these names."""
        return [at for at, axis in enumerate(self.axes) if axis in names]

    def describe(self) -> str:
        return ", ".join(f"{axis} {size}" for axis, size in zip(self.axes, self.shape, strict=True))

    def take(self, picks: dict[int, np.ndarray]) -> np.ndarray:
        """Load the entries at these indices of these axes. Parts not picked are never read."""
        outer = self.parts.ndim
        shape = [len(picks[at]) if at in picks else size for at, size in enumerate(self.shape)]
        check_array_size("the selection", shape, 8)
        parts = _pick(self.parts, {at: pick for at, pick in picks.items() if at < outer})
        inner = {at - outer: pick for at, pick in picks.items() if at >= outer}
        if not outer:
            return _pick(parts.item().load(), inner)
        check_array_size("the selection", shape)
        whole = np.empty(shape, complex)
        for index in np.ndindex(parts.shape):
            whole[index] = _pick(self._pad(parts.item(index).load()), inner)
        return whole

    def _pad(self, array: np.ndarray) -> np.ndarray:
        """Pad a smaller part: missing antennas and paths are zero, missing samples NaN."""
        full = self.shape[self.parts.ndim :]
        if array.shape == full:
            return array
        check_array_size("a padded part", full)
        filled = np.zeros(full, complex)
        filled[tuple(map(slice, array.shape))] = array
        for at, axis in enumerate(self.axes[self.parts.ndim :]):
            if axis in SAMPLE_AXES:
                np.moveaxis(filled, at, 0)[array.shape[at] :] = np.nan
        return filled


def name_axes(parts: np.ndarray, words: list[str], label: str) -> Source:
    """Give each axis its name from `words`, which are those of --axes."""
    groups = [_group(word) for word in words]
    axes = tuple(name for group in groups for name, _ in group)
    _check_names(axes)
    outer, inner = groups[: parts.ndim], groups[parts.ndim :]
    parts = _blocked_as_zeros(parts, label)
    leaves = []
    for part in parts.flat:
        shape = _shape_in_matlab(part, len(inner))
        if len(shape) != len(inner) or len(outer) < parts.ndim:
            held = f"{parts.shape} arrays of shape " if parts.ndim else "shape "
            raise InputError(
                f"{label} has {held}{part.shape}: {parts.ndim + len(part.shape)} axes. But "
                f"{len(words)} are named: {','.join(words)}. Give each axis one name."
            )
        leaves.append(_reshape(part, _split(shape, inner)))
    parts = np.array(leaves).reshape(_split(parts.shape, outer))
    sizes = np.array([leaf.shape for leaf in leaves], int).reshape(*parts.shape, -1)
    padded = _check_sizes(sizes, axes, label) or any(leaf.padded for leaf in leaves)
    largest = sizes.reshape(len(leaves), -1).max(axis=0).tolist()
    source = Source(parts, axes, (*parts.shape, *largest), padded)
    if len({source.shape[at] for at in source.places("antenna")}) > 1:
        raise InputError(
            f"the two antenna axes differ in length ({source.describe()}). Check them."
        )
    return source


def _blocked_as_zeros(parts: np.ndarray, label: str) -> np.ndarray:
    """A link that has no path takes the shape of the largest other one."""
    if not any(part.is_blocked for part in parts.flat):
        return parts
    largest = max(parts.flat, key=lambda part: math.prod(part.shape))
    if largest.is_blocked:
        raise InputError(f"every link of {label} is empty. Choose users that a station reaches.")
    zeros = replace(largest, load=lambda: np.zeros(largest.shape))
    return np.array([zeros if one.is_blocked else one for one in parts.flat]).reshape(parts.shape)


def _pick(array: np.ndarray, picks: dict[int, np.ndarray]) -> np.ndarray:
    # The narrowest pick goes first, so that the least is copied.
    for at in sorted(picks, key=lambda at: len(picks[at]) / array.shape[at]):
        if not np.array_equal(picks[at], np.arange(array.shape[at])):
            array = array[(slice(None),) * at + (picks[at],)]
    return array


def _group(word: str) -> list[tuple[str, int | None]]:
    """station:2+antenna is one axis that runs through the antennas of each of two stations."""
    group = []
    for piece in word.split("+"):
        sized = re.fullmatch(r"(.*):\s*([1-9]\d{0,8})\s*", piece)
        name = values.word("axis", sized[1] if sized else piece, AXES)
        group.append((name, int(sized[2]) if sized else None))
    return group


def _split(shape: tuple[int, ...], groups: list[list[tuple[str, int | None]]]) -> tuple[int, ...]:
    lengths = []
    for total, group in zip(shape, groups, strict=True):
        rest = total // math.prod(size or 1 for _, size in group)
        open_names = {name for name, size in group if size is None}
        free = math.isqrt(rest) if open_names == {"station", "user"} else rest
        sizes = [size or free for _, size in group]
        if math.prod(sizes) != total:
            names = "+".join(name for name, _ in group)
            raise InputError(
                f"an axis of length {total} does not split into {names}. "
                "Give lengths that fit, as in station:2+antenna."
            )
        lengths += sizes
    return tuple(lengths)


def _shape_in_matlab(part: Variable, count: int) -> tuple[int, ...]:
    """The shape before MATLAB dropped its last axes of length 1, or made a vector a matrix."""
    if not part.matlab:
        return part.shape
    if len(part.shape) == 2 and count == 1 and 1 in part.shape:
        return (math.prod(part.shape),)
    return part.shape + (1,) * (count - len(part.shape))


def _reshape(part: Variable, shape: tuple[int, ...]) -> Variable:
    return replace(part, shape=shape, load=lambda: part.load().reshape(shape))


def _check_names(axes: tuple[str, ...]) -> None:
    if axes.count("antenna") not in (1, 2):
        raise InputError("name the axis antenna once for samples, or twice for covariances.")
    for axis in axes:
        if axis not in ("antenna", *SAMPLE_AXES) and axes.count(axis) > 1:
            raise InputError(f"the axes name {axis} twice. Only antenna and sample may repeat.")


def _check_sizes(sizes: np.ndarray, axes: tuple[str, ...], label: str) -> bool:
    """Refuse parts of unequal size, where that has no meaning. True if the antennas differ."""
    outer = sizes.ndim - 1
    within_station = tuple(at for at in range(outer) if axes[at] != "station")
    padded = False
    for axis, lengths in zip(axes[outer:], np.moveaxis(sizes, -1, 0), strict=True):
        if lengths.min() == lengths.max() or axis in ("path", *SAMPLE_AXES):
            continue
        if axis != "antenna" or np.ptp(lengths, axis=within_station).any():
            raise InputError(
                f"the parts of {label} have from {lengths.min()} to {lengths.max()} entries along "
                f"{axis}. Only different stations may differ in antennas: check the axes, and "
                "whether station and user are swapped."
            )
        padded = True
    return padded


@dataclass(frozen=True)
class Selection:
    """Indices by axis number, and the file's own numbers of our stations and users.

    Where a file counts users within cells, `users` counts on from one cell to the next.
    """

    picks: dict[int, np.ndarray]
    stations: np.ndarray
    users: np.ndarray
    serving: np.ndarray | None
    """Each user's station, by our numbers. None stands for the strongest."""
    row: int | None
    """If only one station's row is kept: its number among those of `serving`."""


def select_entries(source: Source, options: ImportOptions, row: int | None = None) -> Selection:
    """With `row`, one station is kept, with its links to all the users."""
    picks = _picks(source, options)
    if row is None or source.length("station") > 1:
        stations = indices("station", options.stations, source.length("station"))
        users, serving = _users_and_servers(source, options, stations)
        stations = stations if row is None else stations[indices("row", row, len(stations))]
    else:
        stations, users = np.zeros(1, int), indices("user", options.users, source.length("user"))
        count = len(users) if options.serving is None else MAX_SPARSE_STATIONS
        values.whole("row", row, 0, count - 1)
        serving = _serving(options, count, len(users))
    picks |= dict.fromkeys(source.places("station"), stations)
    if "cell" not in source.axes:  # otherwise users are picked once the two axes are joined
        picks |= dict.fromkeys(source.places("user"), users)
    return Selection(picks, stations, users, serving, row)


def _picks(source: Source, options: ImportOptions) -> dict[int, np.ndarray]:
    """The chosen indices along axes other than station and user."""
    wanted = {axis_number(source, name): spec for name, spec in options.select.items()}
    if any(source.axes[at] in ("station", "user", "cell") for at in wanted):
        raise InputError(f"pick stations and users with {spelt('stations')} and {spelt('users')}.")
    if options.drop is not None and ("drop" in source.axes or options.drop):
        wanted[axis_number(source, "drop")] = options.drop
    picks = {at: indices(source.axes[at], spec, source.shape[at]) for at, spec in wanted.items()}
    for at, axis in enumerate(source.axes):
        if axis == "antenna" and at in picks:
            picks |= dict.fromkeys(source.places(axis), picks[at])
        count = len(picks[at]) if at in picks else source.shape[at]
        if axis in PICKED_AXES and count > 1 and axis not in options.average:
            one = spelt("drop", 0) if axis == "drop" else spelt("select", f"{axis}=0")
            other = "" if axis == "carrier" else f", or give {spelt('average', axis)}"
            raise InputError(
                f"the {axis} axis has {count} entries ({source.describe()}), and averaging them "
                f"would mix different channels. Pick one with {one}{other}.{_uplink_hint(source)}"
            )
        if axis == "complex" and count != 2:
            raise InputError(
                f"the complex axis needs 2 entries, real and imaginary ({source.describe()})."
            )
    return picks


def _uplink_hint(source: Source) -> str:
    if source.length("rx-antenna") <= source.length("antenna"):
        return ""
    swap = {"user": "station", "station": "user", "antenna": "rx-antenna", "rx-antenna": "antenna"}
    axes = ",".join(swap.get(axis, axis) for axis in source.axes)
    return (
        " But the receivers have more antennas than the senders, so this looks like an uplink. If "
        f"it is one, and the channel is reciprocal, give {spelt('axes', axes)} instead."
    )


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
        found = np.array([n for piece in pieces for n in _parse_range(name, piece, length)])
    else:
        found = values.reals(name, spec).ravel()
    if not len(found):
        raise InputError(f"{values.shown(spec)} selects no {name}.")
    if len(bad := found[(found < 0) | (found >= length) | (found % 1 != 0)]):
        raise InputError(f"there is no {name} {bad[0]:g}: they run from 0 to {length - 1}.")
    if not repeats and len(np.unique(found)) < len(found):
        raise InputError(f"{values.shown(spec)} names one {name} twice. Each may appear once.")
    return found.astype(int)


def _parse_range(name: str, piece: str, length: int) -> range:
    if re.fullmatch(r"-?\d{1,12}", piece):
        return range(int(piece), int(piece) + 1)
    span = re.fullmatch(r"(\d{0,12}):(\d{0,12})(?::([1-9]\d{0,11}))?", piece)
    if not span:
        raise InputError(
            f"cannot read {values.shown(piece)} as a {name}. Write 0,2 or 0:8 or 0:8:2."
        )
    if int(span[2] or length) > length:
        raise InputError(f"{piece} runs past the {name} axis, which has {length} entries.")
    return range(int(span[1] or 0), int(span[2] or length), int(span[3] or 1))


def _users_and_servers(
    source: Source, options: ImportOptions, stations: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None]:
    own, user_count = np.arange(len(stations)), source.length("user")
    if options.serving is None:
        users = _one_user_each(source, options, stations)
    else:
        users = indices("user", options.users, user_count)
    if "cell" not in source.axes:
        return users, _serving(options, len(stations), len(users))
    if source.length("cell") != source.length("station"):
        raise InputError(f"each station needs one cell, but the axes are: {source.describe()}.")
    if options.serving is not None:  # the chosen users of every cell, cell by cell
        own, users = np.repeat(own, len(users)), np.tile(users, len(stations))
    serving = own if options.serving == "cell" else _serving(options, len(stations), len(users))
    return stations[own] * user_count + users, serving


def _one_user_each(source: Source, options: ImportOptions, stations: np.ndarray) -> np.ndarray:
    station_count, user_count = source.length("station"), source.length("user")
    in_cells = "cell" in source.axes
    if options.users is None and not in_cells and user_count == station_count:
        return stations
    if options.users is None and not (in_cells and user_count == 1):
        where, rule = (" in each cell", "cell") if in_cells else ("", "strongest")
        raise InputError(
            f"which user does each station serve? There are {station_count} stations and "
            f"{user_count} users{where} ({source.describe()}). Give {spelt('serving')} with each "
            f"user's station, or {spelt('serving', rule)}, or {spelt('users')} with one a station."
        )
    users = indices("user", options.users, user_count, repeats=in_cells)
    if in_cells and len(users) == 1:
        users = np.repeat(users, len(stations))
    if len(users) != len(stations):
        raise InputError(
            f"{spelt('users')} names {len(users)} users for {len(stations)} stations. Give one for "
            f"each, or say with {spelt('serving')} which station serves whom."
        )
    return users


def _serving(options: ImportOptions, stations: int, users: int) -> np.ndarray | None:
    if options.serving is None:
        return np.arange(users)
    if options.serving == "cell":
        raise InputError("serving by cell needs an axis named cell. List each user's station.")
    if options.serving == "strongest":
        return None
    serving = indices("serving station", options.serving, stations, repeats=True)
    if len(serving) != users:
        raise InputError(
            f"{spelt('serving')} has {len(serving)} entries for {users} users. Give each user's "
            f"station, or keep fewer users with {spelt('users')}."
        )
    return serving
