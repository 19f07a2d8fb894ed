"""The flat variables that QuaDRiGa's `mat_save` writes, put back into a grid of links."""

import re

import numpy as np

from cobeam_base.errors import InputError
from scenarios.importing.readers.files import gather, plain_array
from scenarios.importing.readers.variable import Variable


def is_mat_save(found: dict[str, Variable]) -> bool:
    return "ChannelDims" in found and "channel_00001_Coeffs" in found


def link_grid(found: dict[str, Variable]) -> np.ndarray:
    """Each link's path coefficients, as a (user, station) object array."""
    links = sorted(name[:-7] for name in found if re.fullmatch(r"channel_\d+_Coeffs", name))
    parts = np.stack([gather(found, f"{link}_Coeffs") for link in links])
    names = [found.get(f"{link}_Name") for link in links]
    ends = [tuple(str(np.squeeze(name.load())).split("_")) if name else () for name in names]
    # A link is named transmitter_receiver. That holds even where the array is one long row.
    if all(len(pair) == 2 for pair in ends):
        stations, users = (list(dict.fromkeys(side)) for side in zip(*ends, strict=True))
        place = {pair: number for number, pair in enumerate(ends)}
        if len(place) == len(ends) == len(stations) * len(users):
            return parts[[[place[station, user] for station in stations] for user in users]]
    sizes = np.ravel(plain_array(found, "ChannelDims")).astype(int)
    if len(sizes) < 2 or sizes[0] * sizes[1] != len(parts) or sizes[:2].min() < 2:
        raise InputError(
            "its channels do not form one grid of receivers by transmitters. In QuaDRiGa, merge "
            "the segments, keep one frequency, and save the result of get_channels."
        )
    return parts.reshape(sizes[:2], order="F")
