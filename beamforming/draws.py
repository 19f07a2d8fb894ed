"""Many draws of one network, held in arrays whose leading axis, B, counts the draws."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from beamforming.network import Network
from beamforming.outage import rayleigh


class Batched:
    """A dataclass whose arrays all have the axis of draws."""

    def take(self, draws: Any) -> Self:
        """The same for some of the draws."""
        fields = dict(vars(self))
        for name, value in fields.items():
            if isinstance(value, np.ndarray):
                fields[name] = value[draws]
            elif isinstance(value, Batched):
                fields[name] = value.take(draws)
        return type(self)(**fields)

    def put(self, draws: Any, other: Self) -> None:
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
        self.is_cross[network.link_user, self.place] = True
        self.is_cross[np.arange(network.users), self.place[network.direct_link]] = False
        self._direct = network.direct_link

    def split(self, T: np.ndarray, users: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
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
    start: np.ndarray | None = None
    """(B, K, Nt): beams to begin from."""

    @classmethod
    def of(
        cls, Q: np.ndarray, weights: ArrayLike, outage: ArrayLike, start: ArrayLike | None = None
    ) -> Self:
        """The problems of complete networks Q (B, K, K, Nt, Nt)."""
        network = Network.complete(Q.shape[1])
        Q = np.ascontiguousarray(Q, complex).reshape(len(Q), -1, *Q.shape[-2:])
        served = np.einsum("blaa->bl", Q).real[:, network.direct_link] > 0
        outage = np.broadcast_to(np.asarray(outage, float), network.users)
        beams = None if start is None else np.asarray(start, complex) * served[..., None]
        return cls(network, Columns(network), Q, np.asarray(weights, float) * served, outage, beams)

    def take(self, draws: Any) -> Self:
        start = None if self.start is None else self.start[draws]
        return replace(self, Q=self.Q[draws], weights=self.weights[draws], start=start)

    def rates(self, T: np.ndarray) -> np.ndarray:
        """The Rayleigh rates (B, J) of gains by link (B, L)."""
        return rayleigh.rate(*self.columns.split(T), self.outage)
