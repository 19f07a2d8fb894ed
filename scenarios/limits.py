"""Limits on size, checked from headers and settings before anything is allocated."""

import math
from collections.abc import Sequence

from cobeam_base.errors import InputError

MAX_STATIONS = 4096
MAX_ANTENNAS = 1024
MAX_ARRAY_BYTES = 4 << 30
MAX_TEXT_BYTES = 256 << 20
MAX_TOML_BYTES = 16 << 20
MAX_CELLS = 1_000_000  # arrays under one MATLAB variable


def check_array_size(what: str, shape: Sequence[int], item_bytes: int = 16) -> None:
    size = math.prod(int(length) for length in shape) * item_bytes
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} of shape {tuple(shape)} would take {size / 2**30:,.1f} GiB; the limit is "
            f"{MAX_ARRAY_BYTES >> 30} GiB. Keep fewer stations, antennas or samples."
        )


def check_network_size(stations: int, antennas: int) -> None:
    if stations > MAX_STATIONS:
        raise InputError(f"{stations} stations are too many; the limit is {MAX_STATIONS}.")
    if antennas > MAX_ANTENNAS:
        raise InputError(f"{antennas} antennas are too many; the limit is {MAX_ANTENNAS}.")
    check_array_size("Q", (stations, stations, antennas, antennas))
