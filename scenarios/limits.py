"""Limits on size, checked from headers and settings before anything is allocated."""

import math
from collections.abc import Sequence

from cobeam_base.errors import InputError
from cobeam_base.options import spelt

MAX_STATIONS = 4096  # with every link listed
MAX_SPARSE_STATIONS = 30_000
MAX_USERS = 120_000
MAX_LINKS = 4_000_000  # in a list; a dense Q is limited by its bytes
MAX_ANTENNAS = 1024
MAX_ARRAY_BYTES = 4 << 30
MAX_CELLS = 1_000_000  # arrays under one MATLAB variable


def check_array_size(what: str, shape: Sequence[int], item_bytes: int = 16) -> None:
    size = math.prod(int(length) for length in shape) * item_bytes
    if size > MAX_ARRAY_BYTES:
        raise InputError(
            f"{what} of shape {tuple(shape)} would take {size / 2**30:,.1f} GiB; the limit is "
            f"{MAX_ARRAY_BYTES >> 30} GiB. Keep fewer stations, antennas or samples."
        )


def check_network_size(stations: int, antennas: int, users: int) -> None:
    """For a network with every link."""
    if stations > MAX_STATIONS:
        raise InputError(
            f"{stations} stations are too many; the limit is {MAX_STATIONS}, or "
            f"{MAX_SPARSE_STATIONS} in a sparse scenario, such as the uma model gives."
        )
    _check_counts(stations, users, antennas)
    check_array_size("Q", (stations, users, antennas, antennas))


def check_sparse_size(stations: int, users: int, links: int, antennas: int) -> None:
    _check_counts(stations, users, antennas)
    most = min(MAX_LINKS, MAX_ARRAY_BYTES // (16 * antennas**2))
    if links > most:
        raise InputError(
            f"{links:,} links are too many; at {antennas} antennas the limit is {most:,}. "
            f"Lower {spelt('keep_links')}, or the number of cells, users or antennas."
        )


def fits_dense(stations: int, users: int, antennas: int) -> bool:
    """Whether a sparse scenario can be viewed as one with every link."""
    return stations <= MAX_STATIONS and 16 * stations * users * antennas**2 <= MAX_ARRAY_BYTES


def _check_counts(stations: int, users: int, antennas: int) -> None:
    limits = {"stations": MAX_SPARSE_STATIONS, "users": MAX_USERS, "antennas": MAX_ANTENNAS}
    for (name, most), count in zip(limits.items(), (stations, users, antennas), strict=True):
        if count > most:
            raise InputError(f"{count} {name} are too many; the limit is {most}.")
