"""The radio links of a scenario: which exist, their covariances and their direct rays."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base import values
from cobeam_base.errors import InputError
from cobeam_maths.network import Network
from scenarios import covariance, limits


@dataclass(frozen=True, eq=False)
class LinkTable:
    """Checked, read-only arrays in the network's order of links.

    Q: (L, Nt, Nt). mean: (L, Nt), or None without direct rays. rest: (J,), in W.
    """

    network: Network
    Q: np.ndarray
    mean: np.ndarray | None
    rest: np.ndarray

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays as a file holds them: dense if every link is listed, and no defaults."""
        network = self.network
        arrays = {"Q": self.Q} if self.mean is None else {"Q": self.Q, "mean": self.mean}
        if network.is_complete:
            arrays = {name: self.dense(array) for name, array in arrays.items()}
        else:
            arrays |= {"link_station": network.link_station, "link_user": network.link_user}
        one_each = np.array_equal(network.serving, np.arange(network.stations))
        if not one_each:
            arrays["serving"] = network.serving
        if self.rest.any():
            arrays["rest"] = self.rest
        return arrays

    def with_rest_times(self, factor: float) -> "LinkTable":
        return replace(self, rest=_frozen(self.rest * factor))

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
        return _frozen(whole)


def link_table(
    Q: ArrayLike,
    serving: ArrayLike | None = None,
    link_station: ArrayLike | None = None,
    link_user: ArrayLike | None = None,
    rest: ArrayLike | None = None,
    mean: ArrayLike | None = None,
    *,
    least_stations: int = 1,
    Q_is_clean: bool = False,
) -> LinkTable:
    """Check the arrays, sort the links, and list as zero any direct link that is missing.

    A list of links cannot show stations beyond its highest, so `least_stations` may tell of them.
    """
    Q = covariance.as_numbers("Q", Q)
    if serving is not None:
        serving = numbers_from_zero("serving", serving)
    if link_station is None and link_user is None:
        network, places = _complete(Q.shape, serving), None
    elif link_station is None or link_user is None:
        raise InputError("link_station and link_user go together. Give both, or neither.")
    else:
        link_station = numbers_from_zero("link_station", link_station)
        link_user = numbers_from_zero("link_user", link_user)
        network, places = _listed(Q.shape, serving, link_station, link_user, least_stations)
    ends = (network.link_station, network.link_user)
    size = Q.shape[-1]
    Q = _by_link("Q", Q, (size, size), network, places)
    if mean is not None:
        mean = _by_link("mean", covariance.as_numbers("mean", mean), (size,), network, places)
    if not Q_is_clean:
        Q = covariance.clean(Q, *ends)
    if mean is not None:
        mean = covariance.checked_rays(mean, Q, *ends)
    rest = checked_rest(0.0 if rest is None else rest, network.users)
    for array in (Q, mean, rest, network.serving, *ends):
        if array is not None:
            _frozen(array)
    return LinkTable(network, Q, mean, rest)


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


def _complete(shape: tuple[int, ...], serving: np.ndarray | None) -> Network:
    if len(shape) != 4 or shape[2] != shape[3] or 0 in shape:
        raise InputError(
            f"Q has shape {shape}, but must be (K, J, Nt, Nt): station, user, antenna, antenna; or "
            "(L, Nt, Nt) with link_station and link_user. For channel samples or another order, "
            "use `cobeam scenario import` with --axes."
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


def _listed(
    shape: tuple[int, ...],
    serving: np.ndarray | None,
    station: np.ndarray,
    user: np.ndarray,
    least_stations: int,
) -> tuple[Network, np.ndarray]:
    """The network, and for each of its links its place in the list: −1 for an added direct link."""
    is_dense = len(shape) == 4
    if len(station) != len(user) or not (is_dense or shape[:-2] == (len(user),)):
        raise InputError(
            f"link_station has {len(station)} entries, link_user {len(user)}, and Q has shape "
            f"{shape}. They must be (L,), (L,) and (L, Nt, Nt)."
        )
    if shape[-1] != shape[-2] or not shape[-1]:
        raise InputError(f"Q has shape {shape}, but each covariance must be Nt × Nt.")
    if station.min() > 0 and user.min() > 0:
        raise InputError("no link has station 0 or user 0. Count both from 0, not from 1.")
    if is_dense:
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


def _frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
