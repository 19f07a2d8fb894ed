"""What a method gives: slots of time, and the outcome of the solve that found them.

In a slot, each station serves one user with one beam, so one set of beams is one slot. A slot is
coded on its own. Its rates are promises that each fail at most ε of the time, and a user's rate is
their average over the time.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cobeam_base.formats import described, notebook_table, percent
from cobeam_base.stop import Stop
from cobeam_maths.baselines import noise_alone
from cobeam_maths.network import NOBODY, Network
from cobeam_maths.outage import rayleigh, rician
from cobeam_maths.utility import mean_rate

POWER_SLACK = 1e-4
"""The share by which rounding may put a beam over its power limit, as when MATLAB's csvwrite
saves it with five digits."""
_ENTRIES = 1 << 20  # of covariances, copied at a time


@described
class Slot(NamedTuple):
    """A share of the time, in which each station serves one user with one beam."""

    share: float
    """Of the time. The shares of a schedule sum to 1."""
    users: np.ndarray
    """(K,): whom each station serves, or −1."""
    beams: np.ndarray
    """(K, Nt). A silent station's is zero, and one that is not known is NaN."""
    rates: np.ndarray
    """(K,): the rate of each station's user while that station sends, bit/s/Hz."""
    in_turn: bool = False
    """TDMA in compact form: the stations that have a user send one at a time, equally long."""

    @property
    def air_time(self) -> float:
        """The share of all time for which one station sends in this slot."""
        turns = int(np.count_nonzero(self.users != NOBODY)) if self.in_turn else 1
        return self.share / max(turns, 1)

    @property
    def is_shared(self) -> bool:
        """Whether stations send at once. If not, no link interferes, listed or not."""
        return not self.in_turn and int(self.beams.any(axis=1).sum()) > 1

    @property
    def power(self) -> np.ndarray:
        """(K,): each station's transmit power while it sends."""
        return np.sum(np.abs(self.beams) ** 2, axis=1)

    def __repr__(self) -> str:
        senders = f"{np.count_nonzero(self.users != NOBODY)} of {len(self.users)} stations"
        return f"<Slot of {percent(self.share)}: {senders} send{' in turn' * self.in_turn}>"

    def _repr_html_(self) -> str:
        users = [None if user == NOBODY else user for user in self.users]
        sent = {"rate, bit/s/Hz": self.rates, "power, W": self.power}
        return notebook_table(self, {"station": range(len(users)), "user": users, **sent})


class Transmission(NamedTuple):
    """One station's part of a slot. Its beam has only the antennas that the station has."""

    share: float
    user: int
    beam: np.ndarray
    rate: float
    in_turn: bool = False


def transmissions(slots: Sequence[Slot], k: int, antennas: int) -> list[Transmission]:
    """What station k sends in each slot."""
    return [
        Transmission(share, int(users[k]), beams[k, :antennas], float(rates[k]), in_turn)
        for share, users, beams, rates, in_turn in slots
    ]


def assemble_slots(stations: Sequence[Sequence[Transmission]], antennas: int) -> list[Slot]:
    """The slots, from every station's transmissions in the same order. Beams are padded."""
    slots = []
    for parts in zip(*stations, strict=True):
        beams = np.zeros((len(parts), antennas), complex)
        for station, part in enumerate(parts):
            beams[station, : len(part.beam)] = part.beam
        users = np.array([part.user for part in parts], int)
        rates = np.array([part.rate for part in parts], float)
        slots.append(Slot(parts[0].share, users, beams, rates, parts[0].in_turn))
    return slots


def equal_slots(network: Network, beams: np.ndarray, in_turn: bool = False) -> list[Slot]:
    """Unrated slots in which each station takes its users in turn. beams: (J, Nt), one a user.

    With `in_turn` the stations take turns too, which gives each user 1/J of the time.
    """
    slots = []
    for number, own_users in enumerate(network.own_users):
        users, share = network.users_in_slot(number), 1 / network.most_users
        if in_turn:
            users, share = own_users.copy(), int(network.senders[number]) / network.users
        sent = np.where((users != NOBODY)[:, None], beams[users], 0)
        slots.append(Slot(share, users, sent, np.zeros(network.stations), in_turn))
    return slots


def largest(slots: Sequence[Slot]) -> Slot:
    """The slot with the greatest share, and the first of equals."""
    return max(slots, key=lambda slot: slot.share)


def by_user(slot: Slot, of_stations: np.ndarray, users: int) -> np.ndarray:
    """(J,): a value of each station (K,) for the user that it serves, and 0 for the others."""
    serves = slot.users != NOBODY
    return np.bincount(slot.users[serves], of_stations[serves], users)


def user_rates(slots: Sequence[Slot], users: int) -> np.ndarray:
    """(J,): each user's rate, averaged over the time."""
    return np.sum([slot.air_time * by_user(slot, slot.rates, users) for slot in slots], axis=0)


def heard_links(slot: Slot, network: Network) -> np.ndarray:
    """The links that matter in a slot: from a station that sends, to a user who listens."""
    listens = slot.users[network.serving] == np.arange(network.users)
    if slot.in_turn:
        return np.sort(network.direct_link[listens])
    sends = slot.users != NOBODY
    return np.flatnonzero(listens[network.link_user] & sends[network.link_station])


def rate_slot(
    slot: Slot,
    network: Network,
    Q: np.ndarray,
    outage: ArrayLike,
    *,
    noise: ArrayLike = 1.0,
    mean: np.ndarray | None = None,
    rest_share: ArrayLike = 0.0,
) -> Slot:
    """The slot, with the rates that its beams support: Rician with `mean`, or else Rayleigh.

    Q: (L, Nt, Nt) and mean: (L, Nt), in the order of the network's links.
    outage, noise, rest_share: one number or (J,). The noise includes the rest, and is 1 for
    scaled arrays. A station whose beam is zero has the rate 0.
    """
    outage, noise, rest_share = (
        np.broadcast_to(each, network.users) for each in (outage, noise, rest_share)
    )
    if not slot.is_shared:
        noise, rest_share = noise * noise_alone(rest_share), 0 * rest_share
    rates = np.zeros(network.stations)
    for users, links in _columns(slot, network, Q.shape[-1]):
        beams, level = slot.beams[network.link_station[links]], noise[users, None]
        direct = np.arange(links.shape[1]) == 0
        if mean is None:
            rows = Q[links][..., None, :, :]
            gains = rayleigh.safe_gains(rows, beams[..., None], direct[:, None])[..., 0]
            found = rayleigh.user_rate(gains / level, 0, outage[users])
        else:
            steady, fading = rician.safe_ray_gains(Q[links], mean[links], beams, direct)
            found = rician.rates(steady / level, fading / level, outage[users], rest_share[users])
        rates[network.serving[users]] = found
    return slot._replace(rates=rates)


def true_outage(
    slot: Slot,
    network: Network,
    Q: np.ndarray,
    mean: np.ndarray | None,
    noise: np.ndarray,
    rest: np.ndarray,
) -> np.ndarray:
    """(K,): how often each of a slot's rates fails, on links other than it was rated on.

    Q, mean: as in `rate_slot`. noise, rest: (J,), W. The rest is taken at its bound.
    """
    outage, rest = np.zeros(network.stations), rest * slot.is_shared
    for users, links in _columns(slot, network, Q.shape[-1]):
        beams, level = slot.beams[network.link_station[links]], (noise + rest)[users]
        rays = np.zeros_like(beams) if mean is None else mean[links]
        steady, fading = np.array(rician.ray_gains(Q[links], rays, beams)) / level[:, None]
        own = network.serving[users]
        outage[own] = rician.outage_at(steady, fading, slot.rates[own], rest[users] / level)
    return np.where(slot.rates > 0, outage, 0.0)


def _columns(
    slot: Slot, network: Network, antennas: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of users (n,) who hear equally many links, with those links (n, m), own first."""
    links = heard_links(slot, network)
    listener = network.link_user[links]
    links = links[np.lexsort((links != network.direct_link[listener], listener))]
    users, firsts, counts = np.unique(
        network.link_user[links], return_index=True, return_counts=True
    )
    for count in np.unique(counts).tolist():
        alike = np.flatnonzero(counts == count)
        step = max(1, _ENTRIES // (count * antennas**2))
        for begin in range(0, len(alike), step):
            batch = alike[begin : begin + step]
            yield users[batch], links[firsts[batch, None] + np.arange(count)]


@dataclass(slots=True)
class Convergence:
    """How a solve went. It is plain data, so that a node can send it and save it."""

    history: list[float]
    """The utility at the start and after each round, before any rank-one extraction."""
    stop: Stop = Stop.CONVERGED
    turns: int = 0
    """Convex problems solved, over all starts."""
    uncertified: int = 0
    drift: float = 0.0
    """The largest change of ln(1 + T) in the last accepted round."""
    history_is_estimate: bool = False
    """Some of `history` comes from a relaxation or from inexact gains, not from beam vectors."""
    rate_history: list[list[float]] = field(default_factory=list)
    """The users' rates behind `history`, where the driver keeps them."""
    below_start: float = 0.0
    """The share by which the rounds ended below their start, whose beams are then returned."""

    def __post_init__(self) -> None:
        self.stop = Stop(self.stop)

    @property
    def rounds(self) -> int:
        return len(self.history) - 1

    def convergence(self) -> dict[str, Any]:
        """The fields above, as keywords."""
        return {each.name: getattr(self, each.name) for each in fields(Convergence)}


@dataclass(kw_only=True)
class Outcome(Convergence):
    """One network's slots, rates and utility, and how its best start went."""

    slots: list[Slot]
    """All that is sent. Beams are in units of √power."""
    rates: np.ndarray
    """(J,), in bit/s/Hz, averaged over the time."""
    utility: float
    values: int = 0
    """Real values sent, over all starts."""
    values_history: list[int] = field(default_factory=list)
    """How many of them had been sent by each entry of `history`."""
    failure: str | None = None

    @classmethod
    def of_slots(cls, slots: list[Slot], weights: np.ndarray, beta: float) -> "Outcome":
        """That of rated slots, found in no rounds. weights: (J,), and 0 for a user left out."""
        rates = user_rates(slots, len(weights))
        utility = float(mean_rate(rates, weights, beta))
        return cls([utility], slots=slots, rates=rates, utility=utility)

    @property
    def beams(self) -> np.ndarray:
        """(K, Nt): those of the largest slot."""
        return largest(self.slots).beams


def add_by_round(histories: Sequence[ArrayLike]) -> np.ndarray:
    """The sum of some slots' histories, along their first axis. A short one stays at its end."""
    arrays = [np.asarray(history) for history in histories]
    rounds = np.arange(max(map(len, arrays)))
    return np.sum([array.take(rounds, axis=0, mode="clip") for array in arrays], axis=0)


def join_slots(
    parts: Sequence[Outcome], network: Network, weights: np.ndarray, beta: float
) -> Outcome:
    """The whole network's outcome, from those of its equal slots, solved one after another.

    A part has one user a station. weights: (J,), and 0 for a user who is left out. Entry n of a
    history has every slot after its round n, or after its last if it stopped sooner.
    """
    share = 1 / len(parts)
    slots = [
        Slot(share, network.users_in_slot(number), part.beams, part.rates)
        for number, part in enumerate(parts)
    ]
    if network.is_one_to_one:
        # With direct rays, the rates that are promised are not those of the history.
        utility = float(mean_rate(parts[0].rates, weights, beta))
        return replace(parts[0], slots=slots, utility=utility)
    histories = []
    for slot, part in zip(slots, parts, strict=True):
        by_station = np.atleast_2d(part.rate_history or part.rates)
        histories.append([share * by_user(slot, rates, network.users) for rates in by_station])
    rate_history = add_by_round(histories)
    spent = [part.values_history for part in parts if part.values_history]
    return replace(
        Outcome.of_slots(slots, weights, beta),
        history=mean_rate(rate_history, weights, beta).tolist(),
        rate_history=rate_history.tolist(),
        stop=next((part.stop for part in parts if part.stop != Stop.CONVERGED), Stop.CONVERGED),
        turns=sum(part.turns for part in parts),
        uncertified=sum(part.uncertified for part in parts),
        drift=max(part.drift for part in parts),
        below_start=share * sum(part.below_start for part in parts),
        values=sum(part.values for part in parts),
        values_history=add_by_round(spent).tolist() if spent else [],
        history_is_estimate=any(part.history_is_estimate for part in parts),
        failure=next((part.failure for part in parts if part.failure), None),
    )
