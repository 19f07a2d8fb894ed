"""From users' files to channels: open, choose, arrange, and note what looks wrong."""

import math
from dataclasses import dataclass

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios.importing.channels import Channels
from scenarios.importing.options import PICKED_AXES, PRESETS, SAMPLE_AXES, ImportOptions
from scenarios.importing.producers import Opened, book_gains_db
from scenarios.importing.readers.parts import from_parts
from scenarios.importing.selection import Selection, axis_number, choose
from scenarios.importing.source import Source

SAMPLES_PER_ANTENNA = 10  # with fewer, a covariance is off by about 30% or more


@dataclass(frozen=True)
class Imported:
    opened: Opened
    selection: Selection
    fitted: Channels
    held_out: Channels | None
    notes: list[str]  # what was understood, for the user to check


def read_channels(
    opened: Opened, options: ImportOptions, row: int | None = None, by_time: bool = False
) -> Imported:
    """With `row`, only that station's channels. With `by_time`, axis A of Channels is the time."""
    source = opened.source
    are_samples = source.axes.count("antenna") == 1
    if are_samples and opened.convention is None:
        raise InputError(
            "does a user receive hᵀw or hᴴw? The samples cannot show it, and the wrong choice "
            "gives wrong beams. Give --convention transpose (y = H x, as most simulators and "
            "measurements have it), --convention hermitian, or a --preset."
        )
    selection = choose(source, options, row)
    along = _time_axis(source) if by_time else _hold_out_axis(source, options, are_samples)
    array = source.take(_picks(source, selection))
    if "complex" in source.axes:
        array = from_parts(*np.split(array, 2, axis=source.axes.index("complex")))
    if options.preset and (presets := PRESETS[options.preset].for_paths):
        opened.warnings.extend(_signs_of_paths(array, source, presets))
    if options.preset:
        opened.warnings.extend(_signs_of_subcarriers(array, source, options.preset))
    data = _arranged(array, source, selection, along)
    channels = Channels(data, opened.convention == "transpose", _gain(opened, selection, options))
    product = "hᵀw" if channels.transposed else "hᴴw"
    kind = "samples" if are_samples else "covariances"
    notes = [f"Read {opened.label} as {kind} for {product}: {source.describe()}."]
    if options.hold_out is None or along is None:
        return Imported(opened, selection, channels, None, notes)
    fitted, held = channels.split(options.hold_out, options.hold_out_blocks)
    notes.append(
        f"Held out {held.data.shape[2]} of {data.shape[2]} entries along axis {along} "
        f"({source.axes[along]}): {held.count} samples a link."
    )
    return Imported(opened, selection, fitted, held, notes)


def estimate(imported: Imported) -> tuple[np.ndarray, np.ndarray | None, list[str]]:
    """The covariances, each station's antennas if they differ, and warnings."""
    channels = imported.fitted
    Q, counts = channels.covariances()
    size = Q.shape[-1]
    warnings = list(imported.opened.warnings)
    if (dropped := channels.count - counts).any():
        same = "" if dropped.min() == dropped.max() else "up to "
        warnings.append(
            f"dropped {same}{dropped.max()} of {channels.count} samples a link, "
            "as they are NaN or missing."
        )
    one_path = channels.data.shape[4] == 1
    if channels.are_samples and one_path and counts.min() < SAMPLES_PER_ANTENNA * size:
        warnings.append(
            f"only {counts.min()} sample(s) a link for {size} antennas: the covariances are "
            f"rough, and promised rates may not hold on new channels. Aim for "
            f"{SAMPLES_PER_ANTENNA * size} or more."
        )
    if channels.are_samples and size > 1 and not np.iscomplexobj(channels.data):
        warnings.append("the samples are real numbers. Check that their phase was not lost.")
    if channels.are_samples and size > 1:
        warnings += _outsize_antenna(np.einsum("kjaa->a", Q).real)
    if "scenario_format" not in imported.opened.variables:
        warnings += _implausible(np.einsum("kjaa->kj", Q).real, imported.selection.serving)
    antennas = None
    if imported.opened.source.padded:
        live = np.einsum("kjaa->ka", Q) != 0
        antennas = np.maximum((live * np.arange(1, size + 1)).max(axis=1), 1)
    return Q, antennas, warnings


def _outsize_antenna(power: np.ndarray) -> list[str]:
    """In an array with no headings, only its power shows that a column is an index or a time."""
    second, first = np.sort(power)[-2:]
    if not 0 < 1e4 * second < first:
        return []
    return [
        f"antenna {power.argmax()} is {10 * np.log10(first / second):.0f} dB above every other. "
        "If it is an index or a time, leave it out with --select antenna=LIST."
    ]


def _implausible(gains: np.ndarray, serving: np.ndarray | None) -> list[str]:
    """Signs, in the (station, user) table of traces, of a file that was misread."""
    if len(gains) < 2 or not np.isfinite(gains).all():
        return []
    if 0 < gains.max() < 1.001 * gains.min():
        return [
            "every link has the same power, so path loss seems to be missing "
            "(Sionna's normalize=True removes it)."
        ]
    if serving is None:
        return []
    outshone = np.flatnonzero(gains.max(axis=0) > 10 * gains[serving, np.arange(len(serving))])
    if 2 * len(outshone) > len(serving):
        return [
            f"users {values.listed(outshone)} hear another station over 10 dB above their own. "
            "Check --users, --serving, and the order of the axes."
        ]
    return []


def _time_axis(source: Source) -> int:
    places = source.places("time")
    if len(places) != 1:
        raise InputError(
            f"a replay needs one axis named time, but the axes are: {source.describe()}. "
            "Name it in --axes, or give a .toml with a model whose users move."
        )
    return places[0]


def _hold_out_axis(source: Source, options: ImportOptions, are_samples: bool) -> int | None:
    if options.hold_out is None:
        return None
    allowed = source.places(*SAMPLE_AXES, *options.average)
    if not are_samples or not allowed:
        raise InputError(
            f"--hold-out needs channel samples, but the axes are: {source.describe()}."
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
        "Name another with --hold-out-axis."
    )


def _picks(source: Source, selection: Selection) -> dict[int, np.ndarray]:
    users = np.unique(selection.users) if "cell" in source.axes else selection.users
    chosen = {"station": selection.stations, "user": users}
    return selection.picks | {at: chosen[source.axes[at]] for at in source.places(*chosen)}


def _signs_of_paths(array: np.ndarray, source: Source, presets: str) -> list[str]:
    """Summed over links and antennas, power is steady in time and frequency, but not by path."""
    signs = []
    for at in source.places("time", "subcarrier"):
        power = _power_along(array, at)
        if array.size >= 16 * len(power) and power.max() > 100 * power.min():
            signs.append(f"the power differs by over 20 dB along the {source.axes[at]} axis")
        elif len(power) > 2 and (np.diff(power) <= 0).all() and power[0] > 2 * power[-1]:
            signs.append(f"the power falls in order along the {source.axes[at]} axis")
    fix = f"If these are paths or taps, which have as many axes, give --preset {presets}."
    return [f"{sign}. {fix}" for sign in signs[:1]]


def _signs_of_subcarriers(array: np.ndarray, source: Source, preset: str) -> list[str]:
    """Many paths are never all about as strong. Subcarriers are, and must not be added up."""
    others = [name for name, one in PRESETS.items() if preset in one.for_paths.split()]
    for at in source.places("path"):
        power = _power_along(array, at)
        if others and len(power) >= 8 and power.max() < 4 * power.min():
            return [
                f"all {len(power)} paths are within 6 dB of each other, and are added up. If "
                f"these are subcarriers, which have as many axes, give --preset {others[0]}."
            ]
    return []


def _power_along(array: np.ndarray, axis: int) -> np.ndarray:
    slices = np.moveaxis(array, axis, 0)
    return np.array([np.nansum(np.abs(one).astype(float) ** 2) for one in slices])


def _arranged(
    array: np.ndarray, source: Source, selection: Selection, along: int | None
) -> np.ndarray:
    """The chosen entries, in the order of axes that Channels describes."""
    places = source.places
    pooled = [at for at in places(*SAMPLE_AXES, *PICKED_AXES, "complex") if at != along]
    groups = [places("station"), places("user"), places("cell"), [] if along is None else [along]]
    groups += [pooled, places("path"), *([at] for at in places("antenna"))]
    shape = [math.prod(array.shape[at] for at in group) for group in groups]
    array = array.transpose([at for group in groups for at in group]).reshape(shape)
    if selection.cells is None:
        return array[:, :, 0]
    _, user_of = np.unique(selection.users, return_inverse=True)
    return array[:, user_of, selection.cells]


def _gain(opened: Opened, selection: Selection, options: ImportOptions) -> np.ndarray:
    if options.preset == "mimo-book":
        cells = selection.stations if selection.cells is None else selection.cells
        gains_db = book_gains_db(opened)[selection.users, cells][:, selection.stations]
        return values.from_db("channelGaindB", gains_db.T)
    if options.preset == "deepmimo" and options.subcarriers is None:
        raise InputError(
            "DeepMIMO divides each channel's power by the number of OFDM subcarriers, which the "
            "file does not show. Give the total, not those selected, as in --subcarriers 512; "
            "or 1 if that is already undone."
        )
    factor = options.subcarriers or 1.0
    if options.preset == "deepmimo-paths" and factor != 1:
        opened.warnings.append("--subcarriers is not used: DeepMIMO does not divide its paths.")
        factor = 1.0
    return np.full((len(selection.stations), len(selection.users)), factor)
