"""From users' arrays to channels in our own order and convention, and on to covariances.

Whatever looks like a misread on the way becomes a caveat.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cobeam_base import values
from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from scenarios.covariance import chunks
from scenarios.estimate import estimate_links
from scenarios.formats import BY_STATION, LINK_ARRAYS, SETTINGS
from scenarios.importing.options import PICKED_AXES, PRESETS, SAMPLE_AXES, ImportOptions
from scenarios.importing.producers import ChannelFiles, book_gains_db
from scenarios.importing.source import Selection, Source, axis_number, select_entries
from scenarios.limits import check_network_size
from scenarios.readers.variable import Variables, from_parts, numbers_in
from scenarios.scenario import Scenario, caveat_where

SAMPLES_PER_ANTENNA = 10  # with fewer, a covariance is off by about 30% or more


@dataclass(frozen=True)
class Channels:
    """data: (stations, users, A, B, paths, Nt) for samples, with a second Nt for covariances.

    A and B both count samples; A is the axis along which blocks are held out, or time runs. The
    data keeps the file's precision and convention, and each station's part is converted as it is
    used.
    """

    data: np.ndarray
    transposed: bool  # the user receives hᵀw
    gain: np.ndarray  # (stations, users): the factor on each link's power
    has_paths: bool = False
    instants_in_b: int = 1  # if A is no time axis: the length of the one that runs slowest in B

    @property
    def are_samples(self) -> bool:
        return self.data.ndim == 6

    @property
    def count(self) -> int:
        return math.prod(self.data.shape[2:4])

    @property
    def are_estimated(self) -> bool:
        """Covariances, and paths at one instant, leave nothing to estimate."""
        return self.are_samples and not (self.has_paths and self.count == 1)

    def split(self, share: float, blocks: int) -> tuple["Channels", "Channels"]:
        """Cut axis A into equal stretches, and hold back the last `share` of each."""
        length = self.data.shape[2]
        held = np.zeros(length, bool)
        for stretch in np.array_split(np.arange(length), min(blocks, length)):
            kept = len(stretch) - round(share * len(stretch))
            if not 0 < kept < len(stretch):
                raise InputError(
                    f"{length} entries are too few to hold out {share:g} of them in {blocks} "
                    f"block(s). Change {spelt('hold_out')}, its blocks or its axis."
                )
            held[stretch[kept:]] = True
        return replace(self, data=self.data[:, :, ~held]), replace(self, data=self.data[:, :, held])

    def between(self, first: int, stop: int) -> "Channels":
        """Those entries of axis A."""
        return replace(self, data=self.data[:, :, first:stop])

    def covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Q = mean over samples of Σ over paths of h hᴴ, and how many samples each link had.

        Samples that hold NaN are left out. Shapes: (stations, users, Nt, Nt), (stations, users).
        """
        stations, users, size = *self.data.shape[:2], self.data.shape[-1]
        check_network_size(stations, size, users)
        Q = np.empty((stations, users, size, size), complex)
        counts = np.full((stations, users), self.count)
        for station in range(stations):
            part = self._station(station)
            if self.are_samples:
                missing = np.isnan(part).any(axis=(2, 3))
                counts[station] -= missing.sum(axis=1)
                if not counts[station].all():
                    user = counts[station].argmin()
                    raise InputError(
                        f"every sample from station {station} to user {user} holds NaN. "
                        f"Use 0 for an absent link, or drop a dead antenna with {spelt('select')}."
                    )
                part[missing] = 0
                h = part.reshape(users, -1, size)
                total = h.swapaxes(1, 2) @ h.conj()
            else:
                total = part.sum(axis=(1, 2))
            with np.errstate(invalid="ignore"):  # Scenario names the link that holds infinity
                Q[station] = total * (self.gain[station] / counts[station])[:, None, None]
        return Q, counts

    def cautious_covariances(self, is_direct: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cautious Q, and each link's spread. is_direct: (stations, users)."""
        size, spread = self.data.shape[-1], np.empty(is_direct.shape)
        Q = np.empty((*is_direct.shape, size, size), complex)
        a, b = self.data.shape[2:4]
        by_time = np.arange(a * b).reshape(a, self.instants_in_b, -1).swapaxes(0, 1).ravel()
        for station in range(len(Q)):
            part = self._station(station)
            for users in chunks(Q[station]):
                found = estimate_links(part[users, by_time], is_direct[station, users])
                Q[station, users], spread[station, users] = found.cautious, found.spread
        Q *= self.gain[:, :, None, None]
        return Q, spread

    def samples(self) -> np.ndarray:
        """(stations, users, S, Nt), for hᴴw. Paths add up, as they do at the carrier."""
        if not self.are_samples:
            raise InputError("it holds covariances, but channel samples are needed here.")
        amplitudes = np.sqrt(self.gain)[:, :, None, None]
        return np.stack([self._station(k).sum(axis=2) * row for k, row in enumerate(amplitudes)])

    def _station(self, station: int) -> np.ndarray:
        """A copy with A and B joined, in double precision: single gives indefinite products."""
        part = self.data[station].astype(complex)
        if self.are_samples and (huge := np.abs(part) > 1e50).any():
            raise InputError(
                f"a sample from station {station} to user {np.argwhere(huge)[0, 0]} is infinite "
                "or above 1e50. Mark missing samples with NaN."
            )
        part = part.reshape(len(part), self.count, *part.shape[3:])
        return part.conj() if self.transposed else part


@dataclass(frozen=True)
class ChannelImport:
    opened: ChannelFiles
    selection: Selection
    training: Channels
    held_out: Channels | None
    notes: list[str]  # what was understood, for the user to check

    @property
    def needs_convention(self) -> bool:
        return not self.opened.convention and bool(np.iscomplex(self.training.data).any())


def read_channels(
    opened: ChannelFiles, options: ImportOptions, row: int | None = None, by_time: bool = False
) -> ChannelImport:
    """With `row`, only that station's channels. With `by_time`, axis A is the time."""
    source = opened.source
    are_samples = source.axes.count("antenna") == 1
    selection = select_entries(source, options, row)
    along = _time_axis(source) if by_time else _hold_out_axis(source, options, are_samples)
    array = source.take(selection.picks)
    if "complex" in source.axes:
        array = from_parts(*np.split(array, 2, axis=source.axes.index("complex")))
    if options.preset:
        signs = _signs_of_wrong_preset(array, source, options.preset)
        opened.caveats.extend(Caveat("wrong-preset", sign) for sign in signs)
    if are_samples and "subcarrier" in source.axes:
        array = _without_filler(array, source, opened.caveats)
    data = _arrange_axes(array, source, selection, along)
    if are_samples and "path" in source.axes:
        data = _with_absent_paths_zero(data)
    times = source.places("time")
    channels = Channels(
        data,
        transposed=opened.convention == "transpose",
        gain=_gain(opened, selection, options),
        has_paths="path" in source.axes,
        instants_in_b=array.shape[times[0]] if times and along not in times else 1,
    )
    product = "hᵀw" if channels.transposed else "hᴴw"
    kind = "samples" if are_samples else "covariances"
    notes = [f"Read {opened.label} as {kind} for {product}: {source.describe()}."]
    if len(opened.paths) > 1:
        notes.append(f"The files are in the order {values.listed(opened.paths, 12)}.")
    if options.hold_out is None or along is None:
        return ChannelImport(opened, selection, channels, None, notes)
    training, held = channels.split(options.hold_out, options.hold_out_blocks)
    notes.append(
        f"Held out {held.data.shape[2]} of {data.shape[2]} entries along axis {along} "
        f"({source.axes[along]}): {held.count} samples a link."
    )
    return ChannelImport(opened, selection, training, held, notes)


def estimate_scenario(imported: ChannelImport, given: dict[str, Any], how: str | None) -> Scenario:
    """With every link, and no loading. `given` holds arguments of Scenario, which overrule ours.

    how: `cautious` or `plain`; None is plain, and measures no spread.
    From one station's row, it is a sparse scenario in which the other stations' links are zero.
    """
    opened, channels, row = imported.opened, imported.training, imported.selection.row
    Q, counts = channels.covariances()
    gains, stations = np.einsum("kjaa->kj", Q).real, np.arange(len(Q)) + (row or 0)
    caveats = list(opened.caveats)
    if channels.are_samples:
        caveats += _sample_caveats(channels, Q, counts, how == "cautious")
    serving = imported.selection.serving
    caveats += _gain_caveats(gains, serving)
    caveats += unused_variables(opened.variables, given, SETTINGS if opened.beside_Q else ())
    settings: dict[str, Any] = {"name": opened.paths[0].stem} | _settings_beside(imported, given)
    if opened.source.padded:
        live = np.einsum("kjaa->ka", Q) != 0
        settings["antennas"] = np.maximum((live * np.arange(1, Q.shape[-1] + 1)).max(axis=1), 1)
    settings |= given
    if serving is None:
        power = values.per_station("power", settings["power"], len(Q))
        serving = np.argmax(gains * power[:, None], axis=0)
    is_idle = np.bincount(serving, minlength=stations[-1] + 1) == 0
    caveats += caveat_where(is_idle, "station", "idle-station", "serves no user, and stays silent.")
    if how and channels.are_estimated:
        is_direct = serving == stations[:, None]
        cautious, spread = channels.cautious_covariances(is_direct)
        settings |= {"sample_count": counts.min(axis=0), "spread": (spread * is_direct).max(axis=0)}
        Q = cautious if how == "cautious" else Q
    if row is not None:
        Q = Q[0]
        settings |= {"link_station": stations.repeat(len(Q)), "link_user": range(len(Q))}
    return Scenario(Q, **settings, serving=serving, caveats=caveats)


def _settings_beside(imported: ChannelImport, given: Collection[str]) -> dict[str, np.ndarray]:
    """The file's settings that are not given, for the chosen stations and users."""
    source, selection, settings = imported.opened.source, imported.selection, {}
    for name in imported.opened.beside_Q.keys() & {*SETTINGS} - {*given}:
        axis = "station" if name in BY_STATION else "user"
        kept = selection.stations if axis == "station" else selection.users % source.length(axis)
        array = numbers_in(imported.opened.variables, name)
        settings[name] = values.per_station(name, array, source.length(axis))[kept]
    if any(source.axes[at] == "antenna" for at in selection.picks):
        settings.pop("antennas", None)
    return settings


def unused_variables(found: Variables, given: Collection[str], read: Iterable[str]) -> list[Caveat]:
    """Name the unread variables that are a scenario's, or that may be its power or noise."""
    unused = found.keys() - {"Q", *read, *given}
    if {"noise", "power"} <= {*found, *given}:
        unused &= {*SETTINGS, *LINK_ARRAYS}
    text = (
        f"the file's {values.listed(sorted(unused))}: not used. Beside an array named Q, cobeam "
        f"reads {values.listed(SETTINGS)}; and without options that read data, "
        f"{values.listed(LINK_ARRAYS)}."
    )
    return [Caveat("variables-unused", text)] if unused else []


def _refuse_few_samples(Q: np.ndarray, counts: np.ndarray) -> None:
    """Fewer samples than antennas leave directions unseen, in which any beam seems to be nulled."""
    antennas = np.count_nonzero(np.einsum("kjaa->kja", Q), axis=-1)
    if (few := (antennas > 0) & (counts < np.maximum(antennas, 2))).any():
        raise InputError(
            f"{counts[few][0]} sample(s) of a link are too few for {antennas[few][0]} antenna(s): "
            "no rate could be promised on later ones. Give at least one for each antenna, and "
            f"two in all; or {spelt('estimate', 'plain')} to take their mean as it is."
        )


def _sample_caveats(
    channels: Channels, Q: np.ndarray, counts: np.ndarray, is_cautious: bool
) -> list[Caveat]:
    size, found = Q.shape[-1], []
    if (dropped := channels.count - counts).any():
        same = "" if dropped.min() == dropped.max() else "up to "
        text = f"dropped {same}{dropped.max()} of {channels.count} samples a link"
        found.append(Caveat("samples-dropped", f"{text}, as they are NaN, missing or unused."))
    one_path = channels.data.shape[4] == 1
    if one_path and is_cautious and channels.are_estimated:
        _refuse_few_samples(Q, counts)
    elif one_path and counts.min() < SAMPLES_PER_ANTENNA * size:
        text = (
            f"only {counts.min()} sample(s) a link for {size} antennas: the covariances are "
            f"rough, and promised rates may not hold on new channels. Aim for "
            f"{SAMPLES_PER_ANTENNA * size} or more."
        )
        found.append(Caveat("few-samples", text))
    if size == 1:
        return found
    if not np.iscomplexobj(channels.data):
        text = "the samples are real numbers. Check that their phase was not lost."
        found.append(Caveat("real-samples", text))
    # In an array with no headings, only its power shows that a column is an index or a time.
    power = np.einsum("kjaa->a", Q).real
    second, first = np.sort(power)[-2:]
    if 0 < 1e4 * second < first:
        text = (
            f"antenna {power.argmax()} is {10 * np.log10(first / second):.0f} dB above every "
            f"other. If it is an index or a time, drop it with {spelt('select', 'antenna=LIST')}."
        )
        found.append(Caveat("outsize-antenna", text))
    return found


def _gain_caveats(gains: np.ndarray, serving: np.ndarray | None) -> list[Caveat]:
    """Signs, in the (station, user) table of traces, of a file that was misread."""
    if len(gains) < 2 or not np.isfinite(gains).all():
        return []
    if 0 < gains.max() < 1.001 * gains.min():
        text = "every link has the same power, so path loss seems to be missing"
        return [Caveat("no-path-loss", f"{text} (Sionna's normalize=True removes it).")]
    if serving is None:
        return []
    is_weak = gains.max(axis=0) > 10 * gains[serving, np.arange(len(serving))]
    text = (
        "another station is over 10 dB above their own. "
        f"Check {spelt('users')}, {spelt('serving')}, and the order of the axes."
    )
    return caveat_where(is_weak, "users", "weak-direct-links", text) if is_weak.mean() > 0.5 else []


def _time_axis(source: Source) -> int:
    places = source.places("time")
    if len(places) != 1:
        raise InputError(
            f"a replay needs one axis named time, but the axes are: {source.describe()}. "
            f"Name it in {spelt('axes')}, or give a .toml with a model whose users move."
        )
    return places[0]


def _hold_out_axis(source: Source, options: ImportOptions, are_samples: bool) -> int | None:
    if options.hold_out is None:
        return None
    allowed = source.places(*SAMPLE_AXES, *options.average)
    if not are_samples or not allowed:
        raise InputError(
            f"{spelt('hold_out')} needs channel samples, but the axes are: {source.describe()}."
        )
    if options.hold_out_axis is not None:
        along = axis_number(source, options.hold_out_axis)
        if along not in allowed:
            raise InputError(
                f"cannot hold out along {source.axes[along]}: it does not count samples."
            )
        return along
    for at in (*source.places("time"), *source.places("sample")):
        if source.shape[at] > 1:
            return at
    raise InputError(
        f"there is no time axis to hold out along ({source.describe()}). "
        f"Name another with {spelt('hold_out_axis')}."
    )


def _signs_of_wrong_preset(array: np.ndarray, source: Source, preset: str) -> Iterator[str]:
    """Summed over links and antennas, power is steady in time and frequency, but not by path."""
    for_paths = PRESETS[preset].for_paths
    for at in source.places("time", "subcarrier") if for_paths else ():
        power = _power_along(array, at)
        uneven = array.size >= 16 * len(power) and power.max() > 100 * power.min()
        falling = len(power) > 2 and (np.diff(power) <= 0).all() and power[0] > 2 * power[-1]
        if uneven or falling:
            yield (
                f"the power {'differs by over 20 dB' if uneven else 'falls in order'} along the "
                f"{source.axes[at]} axis. If these are paths or taps, which have as many axes, "
                f"give the preset {for_paths}."
            )
            break
    others = [name for name, one in PRESETS.items() if preset in one.for_paths.split()]
    for at in source.places("path") if others else ():
        power = _power_along(array, at)
        if len(power) >= 8 and power.max() < 4 * power.min():
            yield (
                f"all {len(power)} paths are within 6 dB of each other, and are added up. If "
                f"these are subcarriers, which have as many axes, give the preset {others[0]}."
            )


def _power_along(array: np.ndarray, axis: int) -> np.ndarray:
    slices = np.moveaxis(array, axis, 0)
    return np.array([np.nansum(np.abs(one).astype(float) ** 2) for one in slices])


def _without_filler(array: np.ndarray, source: Source, caveats: list[Caveat]) -> np.ndarray:
    """With NaN for the constant that some devices write on the subcarriers that they do not use."""
    subcarriers = tuple(source.places("subcarrier"))
    within = tuple(source.places("antenna", "time", "sample", "path", *PICKED_AXES))
    if math.prod(array.shape[at] for at in within) <= 2:  # two entries may be equal by chance
        return array
    low, high = (end.reduce(array, within, keepdims=True) for end in (np.fmin, np.fmax))
    link_varies = ((low != high) & ~np.isnan(low)).any(axis=subcarriers, keepdims=True)
    is_filler = (low == high) & link_varies
    if not is_filler.any():
        return array
    count = is_filler.sum(axis=subcarriers).max()
    text = f"dropped {count} subcarrier(s) that never vary over time or antennas, as unused."
    caveats.append(Caveat("subcarriers-dropped", text))
    return np.where(is_filler, np.nan, array)


def _with_absent_paths_zero(data: np.ndarray) -> np.ndarray:
    """A path of NaN is absent. But a sample of nothing else is missing, if its link has others."""
    is_nan = np.isnan(data).all(axis=5, keepdims=True)
    is_missing = is_nan.all(axis=4, keepdims=True) & ~is_nan.all(axis=(2, 3, 4), keepdims=True)
    return np.where(is_nan & ~is_missing, 0, data) if is_nan.any() else data


def _arrange_axes(
    array: np.ndarray, source: Source, selection: Selection, along: int | None
) -> np.ndarray:
    """The chosen entries, in the order of axes that Channels describes. Time runs slowest in B."""
    places = source.places
    pooled = places("time") + places("sample") + places("subcarrier", *PICKED_AXES, "complex")
    pooled = [at for at in pooled if at != along]
    groups = [places("station"), places("cell") + places("user"), [] if along is None else [along]]
    groups += [pooled, places("path"), *([at] for at in places("antenna"))]
    shape = [math.prod(array.shape[at] for at in group) for group in groups]
    array = array.transpose([at for group in groups for at in group]).reshape(shape)
    return array[:, selection.users] if "cell" in source.axes else array


def _gain(opened: ChannelFiles, selection: Selection, options: ImportOptions) -> np.ndarray:
    if options.preset == "mimo-book":
        gains_db = book_gains_db(opened)[np.ix_(selection.stations, selection.users)]
        return values.from_db("channelGaindB", gains_db)
    if options.preset == "deepmimo" and options.subcarriers is None:
        raise InputError(
            "DeepMIMO divides each channel's power by the number of OFDM subcarriers, which the "
            f"file does not show. Give the total, not those selected, as in "
            f"{spelt('subcarriers', 512)}; or 1 if that is already undone."
        )
    factor = options.subcarriers or 1.0
    if options.preset == "deepmimo-paths" and factor != 1:
        text = f"{spelt('subcarriers')} is not used: DeepMIMO does not divide its paths."
        opened.caveats.append(Caveat("option-unused", text))
        factor = 1.0
    return np.full((len(selection.stations), len(selection.users)), factor)
