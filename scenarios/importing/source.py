"""The arrays of one or more files, seen as a single array with named axes."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np

from cobeam_base import values
from cobeam_base.errors import InputError
from scenarios.importing.options import AXES, SAMPLE_AXES
from scenarios.importing.readers.variable import Variable, object_array
from scenarios.limits import check_array_size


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
        parts = _picked(self.parts, {at: pick for at, pick in picks.items() if at < outer})
        inner = {at - outer: pick for at, pick in picks.items() if at >= outer}
        if not outer:
            return _picked(parts.item().load(), inner)
        check_array_size("the selection", shape)
        whole = np.empty(shape, complex)
        for index in np.ndindex(parts.shape):
            whole[index] = _picked(self._filled(parts.item(index).load()), inner)
        return whole

    def _filled(self, array: np.ndarray) -> np.ndarray:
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
        shape = _restored(part, len(inner))
        if len(shape) != len(inner) or len(outer) < parts.ndim:
            held = f"{parts.shape} arrays of shape " if parts.ndim else "shape "
            raise InputError(
                f"{label} has {held}{part.shape}: {parts.ndim + len(part.shape)} axes. But "
                f"{len(words)} are named: {','.join(words)}. Give --axes one name for each."
            )
        leaves.append(_reshaped(part, _split(shape, inner)))
    parts = object_array(leaves, _split(parts.shape, outer))
    sizes = np.array([leaf.shape for leaf in leaves], int).reshape(*parts.shape, -1)
    padded = _check_sizes(sizes, axes, label) or any(leaf.padded for leaf in leaves)
    largest = sizes.reshape(len(leaves), -1).max(axis=0).tolist()
    source = Source(parts, axes, (*parts.shape, *largest), padded)
    if len({source.shape[at] for at in source.places("antenna")}) > 1:
        raise InputError(
            f"the two antenna axes differ in length ({source.describe()}). Check --axes."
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
    return object_array([zeros if part.is_blocked else part for part in parts.flat], parts.shape)


def _picked(array: np.ndarray, picks: dict[int, np.ndarray]) -> np.ndarray:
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


def _restored(part: Variable, count: int) -> tuple[int, ...]:
    """The shape before MATLAB dropped its last axes of length 1, or made a vector a matrix."""
    if not part.matlab:
        return part.shape
    if len(part.shape) == 2 and count == 1 and 1 in part.shape:
        return (math.prod(part.shape),)
    return part.shape + (1,) * (count - len(part.shape))


def _reshaped(part: Variable, shape: tuple[int, ...]) -> Variable:
    return replace(part, shape=shape, load=lambda: part.load().reshape(shape))


def _check_names(axes: tuple[str, ...]) -> None:
    if axes.count("antenna") not in (1, 2):
        raise InputError(
            "--axes needs antenna once, for channel samples, or twice, for covariances."
        )
    for axis in axes:
        if axis not in ("antenna", *SAMPLE_AXES) and axes.count(axis) > 1:
            raise InputError(f"--axes names {axis} twice. Only antenna and sample may repeat.")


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
                f"{axis}. Only different stations may differ in antennas: check --axes, and "
                "whether station and user are swapped."
            )
        padded = True
    return padded
