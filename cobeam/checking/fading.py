"""The power that a schedule's beams deliver over drawn or recorded channels.

No outage formula is used here, and no gain of a covariance: only channels and beams.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cobeam_maths.slots import NOBODY, Slot
from scenarios.scenario import Scenario

ENTRIES = 1 << 21  # the most that a working array holds, unless one user's draws are more


class Reception(NamedTuple):
    """What one user receives in one slot, in W, on each of some channels."""

    slot: int
    user: int
    signal: np.ndarray
    interference: np.ndarray

    def rates(self, noise: float | np.ndarray) -> np.ndarray:
        """log2(1 + SINR) on each channel."""
        return np.log1p(self.signal / (self.interference + noise)) / np.log(2)


def on_drawn_channels(
    scenario: Scenario,
    slots: Sequence[Slot],
    draws: int | np.ndarray,
    rng: np.random.Generator,
    error: float = 0.0,
) -> Iterator[Reception]:
    """Every reception over `draws`, one number or (J,), of channels h = m e^{jφ} + L z.

    m is the direct ray, if any, and φ is uniform. L Lᴴ = Q − m mᴴ, and z ~ CN(0, I). Each draw is
    the same channel in every slot. `error` is the variance of the beam error.
    """
    network = scenario.network
    beams = np.stack([slot.beams for slot in slots])
    listens = np.stack([s.users[network.serving] == np.arange(network.users) for s in slots])
    together = np.array([not slot.in_turn for slot in slots])[:, None]
    for users, count in _groups(np.broadcast_to(draws, network.users), listens.sum(axis=0).max()):
        heard = listens[:, users]
        place = np.cumsum(heard).reshape(heard.shape) - 1  # of each slot and user, in these arrays
        signal, interference = np.zeros((2, heard.sum(), count))
        links = np.sort(np.concatenate([network.links_to(user) for user in users]))
        stations, begins = np.unique(network.link_station[links], return_index=True)
        for station, row in zip(stations, np.split(links, begins[1:]), strict=True):
            listener, own = users.searchsorted(network.link_user[row]), network.is_direct[row]
            sends = np.count_nonzero(beams[:, station], axis=1, keepdims=True) > 0
            slot, link = np.nonzero(heard[:, listener] & sends & (together | own))
            if not len(slot):
                continue
            sent = beams[slot, station, : scenario.antennas[station]]
            power = _drawn_power(scenario, row[link], sent, count, error, rng)
            where, wanted = place[slot, listener[link]], own[link]
            signal[where[wanted]] = power[wanted]
            for index in np.flatnonzero(~wanted).tolist():  # in place, where indexing would copy
                interference[where[index]] += power[index]
        for index, (number, offset) in enumerate(np.argwhere(heard).tolist()):
            yield Reception(number, int(users[offset]), signal[index], interference[index])


def _groups(draws: np.ndarray, slots: int) -> Iterator[tuple[np.ndarray, int]]:
    """Users who get equally many draws, few enough to be held at once, and that number."""
    for count in np.unique(draws).tolist():
        alike, size = np.flatnonzero(draws == count), max(1, ENTRIES // (count * max(1, slots)))
        for first in range(0, len(alike), size):
            yield alike[first : first + size], count


def channel_samples(scenario: Scenario, count: int, rng: np.random.Generator) -> np.ndarray:
    """(L, count, Nt): independent channels of every listed link, as in `on_drawn_channels`."""
    links, size = scenario.link_Q.shape[:2]
    mixing = _mixing(scenario, np.arange(links), size)
    z = _complex_normal((count, links, mixing.shape[-1]), rng)
    if scenario.link_mean is not None:
        z[..., -1] /= np.abs(z[..., -1])  # e^{jφ}
    has_antenna = np.arange(size) < scenario.antennas[scenario.link_station, None, None]
    return z.swapaxes(0, 1) @ mixing.mT * has_antenna


def on_samples(
    slots: Sequence[Slot],
    samples: np.ndarray,
    rng: np.random.Generator | None = None,
    error: float = 0.0,
    repeats: int = 1,
) -> Iterator[Reception]:
    """Every reception over samples (K, J, S, Nt) for hᴴw, each `repeats` times with a new error.

    A sample in which any link to the user holds NaN is left out.
    """
    for number, slot in enumerate(slots):
        for station in np.flatnonzero(slot.users != NOBODY).tolist():
            user = int(slot.users[station])
            h = samples[:, user, ~np.isnan(samples[:, user]).any(axis=(0, 2))]
            others = (np.arange(len(h)) != station) & (not slot.in_turn)
            signal, interference = [], []
            step = max(1, ENTRIES // (8 * h.size or 1))  # a user may have no sample at all
            for done in range(0, repeats, step):
                tiled, sent = np.tile(h, (1, min(step, repeats - done), 1)), slot.beams[:, None]
                if error and rng:
                    sent = sent * _gain_errors(tiled.shape, error, rng)
                power = np.abs(np.vecdot(tiled, sent)) ** 2
                signal.append(power[station])
                interference.append(power[others].sum(axis=0))
            yield Reception(number, user, np.concatenate(signal), np.concatenate(interference))


def _drawn_power(
    scenario: Scenario,
    links: np.ndarray,
    beams: np.ndarray,
    draws: int,
    error: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """|hᴴw|², (n, draws), for n links of one station, each with a beam. A link may repeat.

    The links share the station's z and φ. Each user's links stay independent of each other, and
    outage is only ever counted user by user.
    """
    count, size = beams.shape
    distinct, which = np.unique(links, return_inverse=True)
    mixing = _mixing(scenario, distinct, size)[which]
    power = np.empty((count, draws))
    step = max(1, ENTRIES // (8 * (count * size if error else max(count, size))))
    for first in range(0, draws, step):
        z = _complex_normal((mixing.shape[-1], min(step, draws - first)), rng)
        if scenario.link_mean is not None:
            z[-1] /= np.abs(z[-1])  # e^{jφ}
        if error:
            errors = _gain_errors((size, z.shape[1]), error, rng)
            received = np.einsum("na,ad,nad->nd", beams.conj(), errors.conj(), mixing @ z)
        else:  # wᴴ(L z), in the cheaper order
            received = (beams.conj()[:, None] @ mixing)[:, 0] @ z
        power[:, first : first + step] = received.real**2 + received.imag**2
    return power


def _mixing(scenario: Scenario, links: np.ndarray, size: int) -> np.ndarray:
    """Each link's L, with its direct ray as one more column if the scenario has rays."""
    scattered, rays = scenario.link_Q[links, :size, :size], np.empty((len(links), size, 0))
    if scenario.link_mean is not None:
        rays = scenario.link_mean[links, :size, None]
        scattered = scattered - rays @ rays.conj().mT
    eigenvalues, vectors = np.linalg.eigh(scattered)
    return np.concatenate([vectors * np.sqrt(np.maximum(eigenvalues, 0))[:, None], rays], axis=-1)


def _gain_errors(shape: tuple[int, ...], error: float, rng: np.random.Generator) -> np.ndarray:
    """What multiplies each antenna's weight: 1 + e, with e ~ CN(0, error)."""
    return 1 + np.sqrt(error) * _complex_normal(shape, rng)


def _complex_normal(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] * np.sqrt(0.5)
