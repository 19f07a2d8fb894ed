"""Finding the channels in users' files, and what is special about each producer's.

QuaDRiGa's `mat_save` writes flat variables, which are put back into a grid of links.
"""

import fnmatch
import itertools
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cobeam_base.caveats import Caveat
from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from cobeam_base.reading import naming
from scenarios.formats import ROW, SAMPLES, SETTINGS
from scenarios.importing.options import PRESETS, SCENARIO_AXES, ImportOptions
from scenarios.importing.source import Source, name_axes
from scenarios.readers import files
from scenarios.readers.tables import natural_order
from scenarios.readers.variable import PART_NAMES, Variable, Variables, with_parts_joined

HELD_OUT_AXES = ["station", "user", "sample", "antenna"]


@dataclass(frozen=True)
class ChannelFiles:
    source: Source
    convention: str | None
    variables: Variables  # all that the first file holds
    label: str  # the name of the array
    caveats: list[Caveat]
    paths: list[Path]  # in the order of their axis

    @property
    def beside_Q(self) -> Variables:
        """Settings are read from a file only if its array is named Q."""
        return self.variables if self.label == "Q" else {}


def open_source(paths: list[Path], options: ImportOptions) -> ChannelFiles:
    listings, paths = [], _in_order(paths, options)
    for path in paths:
        with naming(path):
            found = files.open_file(path)
            found = found if options.variable else unwrap_struct(found)
            listings.append((found, *_parts(found, options)))
    found, label, parts = listings[0]
    caveats = [caveat for _, _, part in listings for one in part.flat for caveat in one.caveats]
    gaps = [caveat for caveat in caveats if caveat.code == "links-absent"]
    if gaps and not options.absent_links:
        raise InputError(
            f"{gaps[0].text} Add the rows, or give {spelt('absent_links', True)} if no signal "
            "passes there."
        )
    caveats = [caveat for caveat in caveats if caveat not in gaps]
    if len(paths) > 1:
        parts = files.stack_parts([part for _, _, part in listings], "the files")
    convention = options.convention or (options.preset and PRESETS[options.preset].convention)
    if SAMPLES.key in found:
        SAMPLES.check(found)
        if options.preset or options.axes or convention:
            raise InputError("held-out samples state their own axes and convention. Give neither.")
        words, convention = HELD_OUT_AXES, "hermitian"
    elif options.axes:
        words = list(options.axes)
    elif label == "Coeffs" and len(paths) == 1 and parts.ndim == 3:
        words = PRESETS["quadriga-coeff"].axes.replace("station", "station,carrier").split(",")
    elif options.preset:
        words, parts = _preset_axes(options.preset, parts, label)
    else:
        words = _own_axes(parts, found, label, paths[0], caveats)
    one_link = parts.shape == (1,) and set(words[:2]) == {"station", "user"}
    by_station = (options.preset or "").startswith("deepmimo")
    if one_link and not by_station and len(words) >= len(parts[0].shape) + 2:
        parts = parts.reshape(1, 1)  # a 1 × 1 cell array, for K = 1
    return ChannelFiles(name_axes(parts, words, label), convention, found, label, caveats, paths)


def _in_order(paths: list[Path], options: ImportOptions) -> list[Path]:
    """As given, unless that is how a shell lists bs*.npy, with bs10 before bs2."""
    names = [str(path) for path in paths]
    by_letters = sorted(names, key=lambda name: re.sub(r"[\W_]", "", name.lower()))  # in a locale
    if names in (sorted(names), by_letters):
        names.sort(key=natural_order)
    return [Path(name) for name in _real_parts_first(names, options)]


def _has_complex_axis(options: ImportOptions) -> bool:
    return any("complex" in word.lower() for word in options.axes)


def _real_parts_first(names: list[str], options: ImportOptions) -> list[str]:
    """Along a `complex` axis, the alphabet's imag before real would conjugate the channels."""
    if not _has_complex_axis(options):
        return names
    ordered, lowered = list(names), [name.lower() for name in names]
    for (early, one), (late, other) in itertools.combinations(enumerate(lowered), 2):
        for real, imag in PART_NAMES:
            are_twins = one.replace(imag, real) == other.replace(imag, real)
            if are_twins and one.count(imag) > other.count(imag):
                ordered[early], ordered[late] = names[late], names[early]
    return ordered


def book_gains_db(opened: ChannelFiles) -> np.ndarray:
    """The book's channelGaindB, as (station, user), with the users cell by cell."""
    if "channelGaindB" not in opened.variables:
        raise InputError(
            "the book's R has no path loss, so save channelGaindB in the same file. If R is "
            f"already scaled, give {spelt('axes', PRESETS['mimo-book'].axes)} and no preset."
        )
    gains = files.plain_array(opened.variables, "channelGaindB")
    shape = tuple(opened.source.length(axis) for axis in ("user", "cell", "station"))
    if gains.shape + (1,) * (3 - gains.ndim) != shape:
        raise InputError(f"channelGaindB has shape {gains.shape}, but R needs {shape}.")
    return gains.T.reshape(shape[2], -1)


def unwrap_struct(found: Variables) -> Variables:
    """Look inside a file's only struct, if that holds a whole scenario."""
    only = next(iter(found.values()))
    if len(found) == 1 and only.kind == "struct":
        fields = only.load()
        if "Q" in fields or "channelGaindB" in fields:
            return fields
    return found


def _parts(found: Variables, options: ImportOptions) -> tuple[str, np.ndarray]:
    if ROW.key in found:
        raise InputError("this is one station's file, for `cobeam agent`. Give the whole scenario.")
    if options.variable:
        names = _matching_names(found, options)
    elif "ChannelDims" in found and "channel_00001_Coeffs" in found:
        if not (options.preset or options.axes):
            raise InputError(f"QuaDRiGa's mat_save wrote this. Give {spelt('preset', 'quadriga')}.")
        return "Coeffs", _quadriga_links(found)
    else:
        usual = "R" if options.preset == "mimo-book" else "Q"
        names = [usual if usual in with_parts_joined(found) else files.only_array(found)]
    parts = [files.gather(found, name) for name in names]
    label = ",".join(options.variable or names)
    return label, parts[0] if len(parts) == 1 else files.stack_parts(parts, label)


def _matching_names(found: Variables, options: ImportOptions) -> list[str]:
    """The names asked for, in order, with each * filled in.

    A real and an imaginary part that a pattern matches are one array, unless an axis is `complex`.
    """
    names = []
    for pattern in options.variable:
        first, dot, rest = pattern.partition(".")
        matches = {name: found[name] for name in fnmatch.filter(found, first) if "*" in first}
        matches = matches if _has_complex_axis(options) else with_parts_joined(matches)
        names += [match + dot + rest for match in sorted(matches, key=natural_order)] or [pattern]
    return _real_parts_first(names, options)


def _preset_axes(preset: str, parts: np.ndarray, label: str) -> tuple[list[str], np.ndarray]:
    if preset == "quadriga" and label.lower().endswith(("coeff", "coeffs")):
        preset = "quadriga-coeff"
    words = PRESETS[preset].axes.split(",")
    shape = parts.flat[0].shape
    if preset.startswith("deepmimo"):
        parts = parts if parts.ndim or _holds_stations(shape, words) else parts.reshape(1)
        has_time = parts.ndim + len(shape) == len(words) + 1
        return [*words, "time"] if has_time else words, parts
    if preset.startswith("quadriga") and parts.size == 1 and len(shape) <= 4:
        return words, parts.reshape(1, 1)
    if preset.startswith("sionna-rt") and len(shape) == len(words) + 1 and shape[0] == 2:
        words = ["complex", *words]  # its output unless out_type="numpy" is given
    if parts.ndim and not (preset.startswith("quadriga") and parts.ndim == 2):
        raise InputError(
            f"{label} comes as {parts.size} arrays, and the preset does not say what tells them "
            f"apart. Give {spelt('axes')} too: that axis, and then {','.join(words)}."
        )
    return words, parts


def _holds_stations(shape: tuple[int, ...], words: list[str]) -> bool:
    """Whether a lone array of DeepMIMO's has an axis of stations in front.

    With five axes, it may instead be one station's, with time last. A user's one antenna tells.
    """
    if len(shape) != len(words):
        return len(shape) > len(words)
    if (shape[1] == 1) != (shape[2] == 1):
        return shape[2] == 1
    raise InputError(
        f"the shape {shape} may hold several stations, or one at several instants. Give "
        f"{spelt('axes', ','.join(words))} or {spelt('axes', ','.join([*words[1:], 'time']))} too."
    )


def _own_axes(
    parts: np.ndarray, found: Variables, label: str, path: Path, caveats: list[Caveat]
) -> list[str]:
    """The axes where the user names none: the file's own, or those of our Q."""
    leaf = parts.flat[0]
    shape = parts.shape + leaf.shape
    if leaf.axes and not parts.ndim:
        return list(leaf.axes)
    nameless = len(found) == 1 and label == path.stem and not leaf.matlab
    if label.rpartition(".")[2] == "Q" or nameless:
        if len(shape) == 2 and shape[0] == shape[1] and not parts.ndim:
            return _matrix_axes(leaf, found)
        if parts.shape == (1,) and len(leaf.shape) == 2:
            return list(SCENARIO_AXES)
        if len(shape) == 4 and shape[2] == shape[3] and (shape[0] == shape[1] or label == "Q"):
            if label != "Q" and nameless and shape[0] > 1:
                text = (
                    "the axes are taken as station,user,antenna,antenna. Nothing in the file "
                    f"shows whether station or user comes first: state it with {spelt('axes')}."
                )
                caveats.append(Caveat("axes-assumed", text))
            return list(SCENARIO_AXES)
    raise InputError(
        f"{label} has shape {shape}, and nothing says what its axes are. A scenario holds Q of "
        f"shape (K, J, Nt, Nt). For anything else, an import needs {spelt('axes')}, such as "
        "station,user,antenna,sample, or a preset."
    )


def _matrix_axes(Q: Variable, found: Variables) -> list[str]:
    """A square Q is one link's covariance, or in MATLAB the gains of one-antenna stations."""
    if not Q.matlab or (matrix := Q.load()).imag.any():
        return ["antenna", "antenna"]
    per_station = any(name in found and max(found[name].shape) > 1 for name in SETTINGS)
    if per_station or len(matrix) == 1 or not np.allclose(matrix, matrix.T, 1e-3, 0):
        return list(SCENARIO_AXES)
    raise InputError(
        f"Q is {len(matrix)} × {len(matrix)}. For one link's covariance, import it with "
        f"{spelt('axes', 'antenna,antenna')}; for stations of one antenna, with the axes "
        "station,user,antenna,antenna."
    )


def _quadriga_links(found: Variables) -> np.ndarray:
    """Each link's path coefficients, as a (user, station) object array.

    A file with several carriers has them on a third axis, as QuaDRiGa's own array has.
    """
    links = sorted(name[:-7] for name in found if re.fullmatch(r"channel_\d+_Coeffs", name))
    parts = np.stack([files.gather(found, f"{link}_Coeffs") for link in links])
    places = _places_by_name([found.get(f"{link}_Name") for link in links])
    if places is None:
        sizes = [*np.ravel(files.plain_array(found, "ChannelDims")).astype(int), 1, 1][:3]
        if math.prod(sizes) != len(parts) or min(sizes[:2]) < 2:
            raise InputError(
                "its channels do not form one grid of receivers by transmitters. In QuaDRiGa, "
                "merge the segments, and save the result of get_channels."
            )
        places = np.arange(len(parts)).reshape(sizes, order="F")
    return parts[places if places.shape[2] > 1 else places[:, :, 0]]


def _places_by_name(names: list[Variable | None]) -> np.ndarray | None:
    """The number of the link at each user, station and carrier. None if the names do not tell.

    A link is named F01-transmitter_receiver. That holds even where the array is one long row.
    """
    numbers = {}
    for number, name in enumerate(names):
        text = str(np.squeeze(name.load())) if name else ""
        match = re.fullmatch(r"(F\d+-)?([^_]*)_([^_]*)", text)
        if match is None:
            return None
        carrier, station, user = match.groups()
        numbers[user, station, carrier] = number
    axes = [list(dict.fromkeys(labels)) for labels in zip(*numbers, strict=True)]
    shape = [len(labels) for labels in axes]
    if not len(numbers) == len(names) == math.prod(shape):
        return None
    return np.reshape([numbers[link] for link in itertools.product(*axes)], shape)
