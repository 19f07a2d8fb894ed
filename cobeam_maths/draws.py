"""Many draws of one network, held in arrays whose leading axis, B, counts the draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.factors import Index
from cobeam_maths.network import Network
from cobeam_maths.outage import rayleigh, rician
from cobeam_maths.slots import Slot


class Batched:
    """A dataclass whose arrays all have the axis of draws."""

    def take(self, draws: Index) -> Self:
        """The same for some of the draws."""
        fields = dict(vars(self))
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = value[draws]
            elif isinstance(value, Batched):
                fields[name] = value.take(draws)
        return type(self)(**fields)

    def put(self, draws: Index, other: Self) -> None:
        """Overwrite some of the draws with all those of `other`."""
        for name, array in vars(self).items():
            array[draws] = getattr(other, name)


class Columns:
    """Each user's links as one row of a (J, n) table, in the order of their stations."""

    def __init__(self, network: Network) -> None:
        order = np.argsort(network.link_user, kind="stable")
        users = network.link_user[order]
        self.place = np.empty_like(order)
        """(L,): where each link stands in its user's row."""
        self.place[order] = np.arange(len(order)) - np.searchsorted(users, users)
        self.links = np.zeros((network.users, self.place.max() + 1), int)
        self.links[network.link_user, self.place] = np.arange(len(order))
        self.is_cross = np.zeros(self.links.shape, bool)
        """False for the direct link, and for the padding of a short row."""
        self.is_cross[network.link_user, self.place] = ~network.is_direct
        self._direct = network.direct_link

    def split(self, T: np.ndarray, users: Index = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Gains by link (B, L) as some users' own gains (B, m) and interference (B, m, n)."""
        return T[:, self._direct[users]], T.take(self.links[users], 1) * self.is_cross[users]


@dataclass
class Problems(Batched):
    """What a method is to solve, in scaled units."""

    network: Network
    columns: Columns
    Q: np.ndarray
    """(B, L, Nt, Nt), in the order of the network's links."""
    weights: np.ndarray
    """(B, J), and 0 for a user with no direct link."""
    outage: np.ndarray
    """(J,), the same in every draw."""
    mean: np.ndarray | None
    """(B, L, Nt): the direct rays, if rates are to be Rician."""
    rest_share: np.ndarray
    """(B, J): how much of the unit noise stands for links that are not listed."""
    antenna_limits: np.ndarray
    """(K,): the most power on one antenna, the same in every draw."""
    given: Sequence[Slot] = ()
    """The slots to begin from, the same in every draw. Just one, unless a method makes its own."""

    @classmethod
    def of(
        cls,
        network: Network,
        Q: np.ndarray,
        weights: ArrayLike,
        outage: ArrayLike,
        mean: np.ndarray | None = None,
        rest_share: ArrayLike = 0.0,
        antenna_limits: ArrayLike = 1.0,
    ) -> Self:
        """B draws of a scaled network. A user with no direct link is left out of the utility.

        Q: (B, L, Nt, Nt), or for a dense network (B, K, J, Nt, Nt). mean: as Q less its last axis.
        weights, rest_share: one number, (J,) or (B, J). outage: one number or (J,).
        antenna_limits: one number or (K,).
        """
        Q = np.ascontiguousarray(Q, complex).reshape(len(Q), -1, *Q.shape[-2:])
        served = np.einsum("blaa->bl", Q).real[:, network.direct_link] > 0
        return cls(
            network,
            Columns(network),
            Q,
            weights=np.asarray(weights, float) * served,
            outage=np.broadcast_to(np.asarray(outage, float), network.users),
            mean=None if mean is None else np.reshape(mean, Q.shape[:3]),
            rest_share=np.broadcast_to(np.asarray(rest_share, float), served.shape),
            antenna_limits=np.broadcast_to(antenna_limits, network.stations),
        )

    def take(self, draws: Index) -> Self:
        Q, weights, rest_share = self.Q[draws], self.weights[draws], self.rest_share[draws]
        mean = None if self.mean is None else self.mean[draws]
        return replace(self, Q=Q, weights=weights, mean=mean, rest_share=rest_share)

    def slot(self, number: int, dense: bool) -> "Problems":
        """An equal slot as an ordinary network, with one user a station."""
        network, links = self.network.slot(number, dense)
        users = self.network.users_in_slot(number)
        return Problems.of(
            network,
            _pick(self.Q, links),
            _pick(self.weights, users),
            self.outage[users],
            None if self.mean is None else _pick(self.mean, links),
            self.rest_share[:, users],
            self.antenna_limits,
        )

    def rates(self, T: np.ndarray) -> np.ndarray:
        """The Rayleigh rates (B, J) of gains by link (B, L)."""
        return rayleigh.rate(*self.columns.split(T), self.outage)

    def rician_rates(self, beams: np.ndarray) -> np.ndarray:
        """The exact rates (B, K) of beams (B, K, Nt), with one user a station."""
        assert self.mean is not None
        stations, direct, columns = self.network.link_station, self.network.is_direct, []
        for gains in rician.safe_ray_gains(self.Q, self.mean, beams[:, stations], direct):
            own, interference = self.columns.split(gains)
            columns.append(np.concatenate([own[..., None], interference], -1))
        steady, fading = columns
        return rician.rates(steady, fading, self.outage, self.rest_share)


def _pick(array: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """array[:, entries], with zeros for −1."""
    if np.array_equal(entries, np.arange(array.shape[1])):
        return array
    picked = array[:, entries]
    picked[:, entries < 0] = 0
    return picked
