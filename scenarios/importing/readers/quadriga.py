"""The flat variables that QuaDRiGa's `mat_save` writes, put back into a grid of links."""

import itertools
import math
import re

import numpy as np

from cobeam_base.errors import InputError
from scenarios.importing.readers.files import gather, plain_array
from scenarios.importing.readers.variable import Variable, Variables


def is_mat_save(found: Variables) -> bool:
    return "ChannelDims" in found and "channel_00001_Coeffs" in found


def link_grid(found: Variables) -> np.ndarray:
    """Each link's path coefficients, as a (user, station) object array.

    A file with several carriers has them on a third axis, as QuaDRiGa's own array has.
    """
    links = sorted(name[:-7] for name in found if re.fullmatch(r"channel_\d+_Coeffs", name))
    parts = np.stack([gather(found, f"{link}_Coeffs") for link in links])
    places = _places_by_name([found.get(f"{link}_Name") for link in links])
    if places is None:
        sizes = [*np.ravel(plain_array(found, "ChannelDims")).astype(int), 1, 1][:3]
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
