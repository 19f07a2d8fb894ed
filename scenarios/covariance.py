"""The covariances of a network's radio links: the table that holds them, and their checks.

The checks also remove the rounding error that files add.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_base.options import spelt
from cobeam_maths.network import Network
from scenarios import limits

# Shares of a matrix's largest entry. Single precision, and text with five digits, stay below
# ROUNDING. Below EXACT nothing is touched, so checking twice gives the same bits.
ROUNDING = 1e-3
EXACT = 1e-12
CHUNK_ENTRIES = 1 << 18
Ends = tuple[np.ndarray, np.ndarray]
"""The station and the user of each link."""


@dataclass(frozen=True, eq=False)
class LinkTable:
    """Checked, read-only arrays in the network's order of links.

    Q: (L, Nt, Nt). mean: (L, Nt), or None without direct rays. rest: (J,), in W.
    """

    network: Network
    Q: np.ndarray
    mean: np.ndarray | None
    rest: np.ndarray

    def __post_init__(self) -> None:
        numbering = self.network.serving, self.network.link_station, self.network.link_user
        for array in (self.Q, self.mean, self.rest, *numbering):
            if array is not None:
                array.flags.writeable = False

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays as a file holds them: dense if every link is listed, and no defaults."""
        network = self.network
        arrays = {"Q": self.Q} if self.mean is None else {"Q": self.Q, "mean": self.mean}
        if network.is_complete:
            arrays = {name: self.dense(array) for name, array in arrays.items()}
        else:
            arrays |= {"link_station": network.link_station, "link_user": network.link_user}
        if not np.array_equal(network.serving, np.arange(network.stations)):
            arrays["serving"] = network.serving
        if self.rest.any():
            arrays["rest"] = self.rest
        return arrays

    def dense(self, by_link: np.ndarray) -> np.ndarray:
        """An array (L, …) as (K, J, …), with zeros for the links that are not listed."""
        network = self.network
        shape = (network.stations, network.users, *by_link.shape[1:])
        if network.is_complete:
            return by_link.reshape(shape)
        if not limits.fits_dense(network.stations, network.users, self.Q.shape[-1]):
            raise InputError(
                f"{network.stations} stations and {network.users} users are too many for a dense "
                "Q. Read link_Q, or choose a method that works on listed links, such as hub."
            )
        whole = np.zeros(shape, by_link.dtype)
        whole[network.link_station, network.link_user] = by_link
        whole.flags.writeable = False
        return whole


def link_table(
    Q: ArrayLike,
    serving: ArrayLike | None = None,
    link_station: ArrayLike | None = None,
    link_user: ArrayLike | None = None,
    rest: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    *,
    least_stations: int = 1,
    overwrite: bool = False,
) -> LinkTable:
    """Check the arrays, sort the links, and list as zero any direct link that is missing.

    A list of links cannot show stations beyond its highest, so `least_stations` may tell of them.
    With `overwrite` the caller gives Q up, which saves a copy of it.
    """
    Q = as_numbers("Q", Q)
    if serving is not None:
        serving = numbers_from_zero("serving", serving)
    if link_station is None and link_user is None:
        network, places = _dense_network(Q.shape, serving), None
    else:
        ends = _listed_ends(link_station, link_user, Q.shape)
        network, places = _sparse_network(Q.shape, serving, ends, least_stations)
    ends, size = (network.link_station, network.link_user), Q.shape[-1]
    Q = clean(_by_link("Q", Q, (size, size), network, places), ends, overwrite)
    if mean is not None:
        mean = _by_link("mean", as_numbers("mean", mean), (size,), network, places)
        mean = checked_rays(mean, Q, ends)
    return LinkTable(network, Q, mean, checked_rest(0.0 if rest is None else rest, network.users))


def numbers_from_zero(name: str, value: ArrayLike) -> np.ndarray:
    """A list of stations or users, as (n,). MATLAB's rows and columns of doubles both do."""
    array = values.reals(name, value)
    if array.squeeze().ndim > 1 or not array.size:
        raise InputError(f"{name} has shape {array.shape}, but must be a list of whole numbers.")
    array = array.ravel()
    if (wrong := (array < 0) | (array > 1e9) | (array % 1 != 0)).any():
        at = wrong.argmax()
        raise InputError(f"{name}[{at}] is {array[at]:g}, but must be a whole number from 0.")
    return array.astype(np.int64)


def checked_rest(rest: ArrayLike, users: int) -> np.ndarray:
    rest = values.per_station("rest", rest, users)
    if rest.min() < 0:
        raise InputError(f"rest is {rest.min():g} for user {rest.argmin()}. It is in W, not dBm.")
    return rest


def _dense_network(shape: tuple[int, ...], serving: np.ndarray | None) -> Network:
    if len(shape) != 4 or shape[2] != shape[3] or 0 in shape:
        raise InputError(
            f"Q has shape {shape}, but must be (K, J, Nt, Nt): station, user, antenna, antenna; or "
            "(L, Nt, Nt) with link_station and link_user. For channel samples or another order, "
            f"import the file with {spelt('axes')}."
        )
    limits.check_network_size(shape[0], shape[2], shape[1])
    return Network.complete(shape[0], _serving(serving, *shape[:2]))


def _serving(serving: np.ndarray | None, stations: int, users: int) -> np.ndarray:
    if serving is None:
        if users != stations:
            raise InputError(
                f"Q has {stations} stations and {users} users. Give serving: each user's station."
            )
        return np.arange(stations)
    if len(serving) != users:
        raise InputError(f"serving has {len(serving)} entries, but there are {users} users.")
    if serving.max() >= stations:
        raise InputError(
            f"serving names station {serving.max()}, but the stations run from 0 to {stations - 1}."
        )
    return serving


def _listed_ends(station: ArrayLike | None, user: ArrayLike | None, shape: tuple[int, ...]) -> Ends:
    if station is None or user is None:
        raise InputError("link_station and link_user go together. Give both, or neither.")
    station, user = numbers_from_zero("link_station", station), numbers_from_zero("link_user", user)
    fits = (len(shape) == 4 or shape[:-2] == user.shape) and shape[-1] == shape[-2] > 0
    if len(station) != len(user) or not fits:
        raise InputError(
            f"link_station has {len(station)} entries, link_user {len(user)}, and Q has shape "
            f"{shape}. They must be (L,), (L,) and (L, Nt, Nt)."
        )
    if station.min() > 0 and user.min() > 0:
        raise InputError("no link has station 0 or user 0. Count both from 0, not from 1.")
    return station, user


def _sparse_network(
    shape: tuple[int, ...], serving: np.ndarray | None, ends: Ends, least_stations: int
) -> tuple[Network, np.ndarray]:
    """The network, and for each of its links its place in the list: −1 for an added direct link."""
    station, user = ends
    if len(shape) == 4:
        stations, users = shape[:2]
    elif serving is None:
        stations = users = int(max(station.max() + 1, user.max() + 1, least_stations))
    else:
        stations = int(max(station.max() + 1, serving.max() + 1, least_stations))
        users = len(serving)
    if station.max() >= stations or user.max() >= users:
        raise InputError(
            f"the links reach station {station.max()} and user {user.max()}, but there are "
            f"{stations} stations and {users} users, counted from 0."
        )
    limits.check_sparse_size(stations, users, len(user), shape[-1])
    serving = _serving(serving, stations, users)
    given = station * users + user
    direct = serving * users + np.arange(users)
    keys, first = np.unique(np.concatenate([given, direct]), return_index=True)
    is_given = first < len(given)
    if is_given.sum() < len(given):
        twice = np.setdiff1d(np.arange(len(given)), first)[0]
        raise InputError(
            f"the link from station {station[twice]} to user {user[twice]} is listed twice."
        )
    network = Network(stations, serving, *np.divmod(keys, users))
    return network, np.where(is_given, first, -1)


def _by_link(
    name: str, array: np.ndarray, each: tuple[int, ...], network: Network, places: np.ndarray | None
) -> np.ndarray:
    """A dense or listed array as (L, *each), in the network's order."""
    dense_shape = (network.stations, network.users, *each)
    shape = dense_shape if places is None else (int(places.max()) + 1, *each)
    if array.shape == dense_shape:
        places = network.link_station * network.users + network.link_user
    elif array.shape != shape or places is None:
        raise InputError(f"{name} has shape {array.shape}, but these links need {shape}.")
    flat = array.reshape(-1, *each)
    if np.array_equal(places, np.arange(len(flat))):
        return flat
    ordered = flat[places]
    ordered[places < 0] = 0
    if np.count_nonzero(ordered) < np.count_nonzero(flat):
        raise InputError(
            f"{name} is not zero on links that are not listed. To drop links, use keep_links."
        )
    return ordered


def as_numbers(name: str, value: object) -> np.ndarray:
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} has parts of unequal size. Pad them with zeros.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must be an array of numbers, not of {array.dtype.name}.")
    return array


def clean(Q: np.ndarray, ends: Ends, overwrite: bool = False) -> np.ndarray:
    """Q (L, n, n) as complex128, exactly Hermitian and positive semidefinite.

    A fault beyond rounding raises an error that names the link by its station and user.
    """
    result = np.require(Q, complex, ["C", "W"]) if overwrite else np.empty(Q.shape, complex)
    for links in chunks(Q):
        result[links] = _clean_chunk(Q[links].astype(complex), partial(_refuse, ends, links))
    return result


def checked_rays(mean: np.ndarray, Q: np.ndarray, ends: Ends) -> np.ndarray | None:
    """A complex128 copy of the direct rays (L, n) of a clean Q, or None if all are zero."""
    if mean.shape != Q.shape[:-1]:
        raise InputError(f"mean has shape {mean.shape}, but must be as Q, less its last axis.")
    if not (np.abs(mean) < 1e50).all():
        raise InputError("mean holds NaN, infinity or entries above 1e50. Use 0 for no ray.")
    mean = mean.astype(complex)
    for chunk in chunks(Q):
        links = chunk.start + np.flatnonzero(mean[chunk].any(axis=1))
        diffuse = Q[links] - mean[links, :, None] * mean[links, None, :].conj()
        allowed = ROUNDING * np.einsum("laa->l", Q[links]).real
        fault = (
            "does not include its direct ray m. Q is E[h hᴴ]: add m mᴴ to the diffuse part, and "
            "give m for the same convention, in which a user receives hᴴw."
        )
        _refuse(ends, links, np.linalg.eigvalsh(diffuse)[:, 0] < -allowed, fault)
    return mean if mean.any() else None


def toeplitz(lags: np.ndarray) -> np.ndarray:
    """Hermitian matrices from their first columns."""
    index = np.arange(lags.shape[1])
    both_ways = np.concatenate([lags[:, :0:-1].conj(), lags], axis=1)
    return np.take(both_ways, index[:, None] - index + index[-1], axis=1)


def chunks(Q: np.ndarray) -> list[slice]:
    """Runs of links, each short enough that the temporary arrays of its work stay small."""
    step = max(1, CHUNK_ENTRIES // Q.shape[-1] ** 2)
    return [slice(first, first + step) for first in range(0, len(Q), step)]


def _refuse(ends: Ends, links: slice | np.ndarray, bad: np.ndarray, fault: str) -> None:
    """Name the first of these links that is bad."""
    if bad.any():
        k, j = (end[links][bad.argmax()] for end in ends)
        raise InputError(f"Q[{k}, {j}], the link from station {k} to user {j}, {fault}")


def _clean_chunk(Q: np.ndarray, refuse: Callable[[np.ndarray, str], None]) -> np.ndarray:
    refuse(~np.isfinite(Q).all(axis=(1, 2)), "holds NaN or infinity. Use 0 for an absent link.")
    largest = np.abs(Q).max(axis=(1, 2))
    refuse(largest > 1e100, "has entries above 1e100. Check its units.")
    Q[largest < 1e-290] = 0  # dividing by a subnormal number would overflow
    scale = np.where(largest < 1e-290, 1.0, largest)
    refuse(
        np.abs(Q - Q.conj().mT).max(axis=(1, 2)) > ROUNDING * scale,
        "is not Hermitian. A covariance is the mean of h hᴴ, with the conjugate transpose; "
        "check that, and the order of the axes.",
    )
    Q = (Q + Q.conj().mT) / 2
    unit = Q / scale[..., None, None]
    size = Q.shape[-1]
    try:  # Cholesky proves the usual case several times faster than eigenvalues would
        np.linalg.cholesky(unit + EXACT * size / 2 * np.eye(size))
        return Q
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(unit)
    refuse(
        values[..., 0] < -ROUNDING * np.maximum(values[..., -1], 1),
        "is not positive semidefinite: it has a negative eigenvalue beyond rounding. "
        "Check that it is a mean of h hᴴ, in linear units and not in dB.",
    )
    bent = values[..., 0] < -EXACT * size
    kept = np.maximum(values[bent], 0) * scale[bent][:, None]
    mended = (vectors[bent] * kept[:, None, :]) @ vectors[bent].conj().mT
    # Padding and dead antennas must stay exactly zero.
    live = np.abs(Q[bent]).max(axis=-1) > 0
    Q[bent] = (mended + mended.conj().mT) / 2 * (live[:, :, None] & live[:, None, :])
    return Q
