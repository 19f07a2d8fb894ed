"""The slots found so far, whose rates are all promises, and the best shares of time for them.

The shares x ≥ 0 maximise the β-mean of the rates r = Σ_s x_s R_s. At the optimum each user has
a price y_j ∝ α_j r_j^−β, and every slot with a share is worth the same, Σ_j y_j R_sj = 1. The
other slots fall short of that by z_s. A primal-dual interior-point method finds x.

With direct rays, one closing round rates a shortlist of the slots exactly.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cobeam_maths.baselines import noise_alone
from cobeam_maths.draws import Batched, Index
from cobeam_maths.hub.steering import RayGains
from cobeam_maths.hub.timetable import Layout, Timetable, by_user, timetable_of
from cobeam_maths.interface import RunSettings
from cobeam_maths.network import NOBODY, Network
from cobeam_maths.outage import rayleigh, rician
from cobeam_maths.radio import rate_cap
from cobeam_maths.slots import Slot
from cobeam_maths.utility import mean_rate, relative_weights

MOST_TDMA_COLUMNS = 64  # with more users, TDMA enters as one column of equal shares
ALIKE = 1e-4  # a new slot that gives nobody this much more than an older one adds nothing

GAP = 1e-8  # as a share of the utility
MOST_STEPS = 60
NEEDED = 1e-3  # a slot is sent only if it gives some user this much of its rate


class HubSettings:
    """The public settings of a run, as the hub needs them. outage: (J,)."""

    def __init__(self, network: Network, run: RunSettings, outage: np.ndarray, rays: bool) -> None:
        self.timetable = timetable_of(network, run.slots, run.seed)
        self.beta, self.tolerance, self.max_rounds = run.beta, run.tolerance, run.max_rounds
        self.exponent, self.steep = min(run.beta, 2.0), run.beta > 2
        self.cap = rate_cap(run)
        """The radio carries no more of a rate than this, so slots are chosen by rates cut to it."""
        self.outage, self.direct_rays = np.broadcast_to(outage, network.users), rays
        versions = [self.outage, rician.cautious_outage(self.outage)] if rays else [self.outage]
        self.budgets = rayleigh.outage_budget(np.array(versions))
        """(1 or 2, J): c to choose by and, until direct rays are rated, c to promise by."""


class Entries(NamedTuple):
    """C slots in each draw, the oldest first. Those that only pad a draw are silent."""

    origin: np.ndarray
    """(B, C, 2): the round and the slot whose directions they use. Round 0 holds MRT's."""
    users: np.ndarray
    """(B, C, K)."""
    powers: np.ndarray
    """(B, C, K)."""
    rates: np.ndarray
    """(B, C, 1 or 2, K): first those to choose by, and last those to promise."""


class Choice(NamedTuple):
    """The C slots that one draw sends, as in `Entries`, with the rates that are promised."""

    shares: np.ndarray
    origin: np.ndarray
    users: np.ndarray
    powers: np.ndarray
    rates: np.ndarray
    in_turn: np.ndarray

    def slots(self, directions: np.ndarray) -> list[Slot]:
        """With the beams that these powers give along `directions` (C, K, Nt)."""
        beams = directions * np.sqrt(self.powers)[:, :, None]
        parts = self.shares.tolist(), self.users, beams, self.rates, self.in_turn.tolist()
        return [Slot(*each) for each in zip(*parts, strict=True)]

    @classmethod
    def silence(cls, timetable: Timetable) -> "Choice":
        users = timetable.network.own_users[:1]
        zeros = np.zeros(users.shape)
        return cls(np.ones(1), np.zeros((1, 2), int), users, zeros, zeros, np.zeros(1, bool))


@dataclass
class Pool(Batched):
    """Under `--slots 1` it has no TDMA, and picks one slot in place of a mixture."""

    settings: HubSettings
    entries: Entries
    weights: np.ndarray
    """(B, J): zero for the users who cannot be served."""
    alone: np.ndarray
    """(B, 1 or 2, J): each user's rates while only its station sends."""
    shares: np.ndarray
    """(B, T + C): of TDMA's columns, and then of the entries."""

    @classmethod
    def of_tdma(cls, settings: HubSettings, weights: np.ndarray, gains: np.ndarray) -> "Pool":
        """gains: (B, J), over the noise, while only the user's station sends."""
        alone = np.log1p(settings.budgets * gains[:, None]) * (rayleigh.ROUND_DOWN / rayleigh.LN2)
        rates = np.zeros((len(gains), 0, len(settings.budgets), len(settings.timetable.counts)))
        origin, powers = np.zeros((len(gains), 0, 2), int), rates[:, :, 0]
        entries = Entries(origin, powers.astype(int), powers, rates)
        pool = cls(settings, entries, weights * (alone[:, -1] > 0), alone, np.zeros(0))
        pool.shares = pool._equal_tdma()
        return pool

    def take(self, draws: Index) -> "Pool":
        entries = Entries(*(each[draws] for each in self.entries))
        weights, alone, shares = self.weights[draws], self.alone[draws], self.shares[draws]
        return replace(self, weights=weights, alone=alone, entries=entries, shares=shares)

    def add(self, new: Entries) -> None:
        """Enter some slots. They get their shares in the next `mix`."""
        old = self.entries.users.shape[1]
        self.entries = Entries(*map(np.hstack, zip(self.entries, new, strict=True)))
        self.shares = np.pad(self.shares, [(0, 0), (0, new.users.shape[1])])
        if self.settings.timetable.shared:
            table = self._table()
            tdma = self._tdma_columns
            for column in range(tdma + old, table.shape[1]):
                older, this = table[:, :column], table[:, column, None]
                repeats = (this <= older * (1 + ALIKE)).all(2).any(1)
                table[repeats, column] = self.entries.rates[repeats, column - tdma] = 0.0

    def mix(self) -> None:
        """Find the best shares. They never do worse than the last, TDMA's or any one slot."""
        table = self._table()
        options = [np.eye(table.shape[1])[self._utilities(table).argmax(1)]]
        if self.settings.timetable.shared:
            tdma = np.pad(self._equal_tdma(), [(0, 0), (0, self.entries.users.shape[1])])
            options += [self.shares, tdma, best_shares(table, self.weights, self.settings.beta)]
        mixtures = np.stack(options, axis=1)
        self.shares = mixtures[np.arange(len(table)), self._utilities(mixtures @ table).argmax(1)]

    def prune(self, newest: int) -> None:
        """Keep the entries that have a share, the best one on its own, and the `newest` others."""
        tdma = self._tdma_columns
        singly = self._utilities(self._table()[:, tdma:])
        useful = self.entries.rates.sum((2, 3)) > 0
        kept = useful & (useful[:, ::-1].cumsum(1)[:, ::-1] <= newest)
        kept |= self.shares[:, tdma:] > 0
        kept[np.arange(len(kept)), singly.argmax(1)] |= singly.max(1) > 0
        order = np.argsort(~kept, axis=1, kind="stable")[:, : max(kept.sum(1).max(), 1)]
        index = np.arange(len(kept))[:, None], order
        self.entries = Entries(*(each[index] for each in self.entries))
        self.entries.rates[~kept[index]] = self.entries.powers[~kept[index]] = 0.0
        self.shares = np.c_[self.shares[:, :tdma], self.shares[:, tdma:][index]]

    def silence(self, stations: list[int]) -> None:
        """Take out lost stations. That only lowers interference, so other promises stay true."""
        self.weights = self.weights * ~np.isin(self.settings.timetable.network.serving, stations)
        self.entries.rates[..., stations] = self.entries.powers[..., stations] = 0.0

    def promised(self) -> np.ndarray:
        """(B, J): each user's rate, averaged over the time."""
        return (self.shares[:, None, :] @ self._table(promised=True))[:, 0]

    def utility(self) -> np.ndarray:
        """(B,), of the rates that the choice is made on."""
        return self._utilities(self.shares[:, None, :] @ self._table())[:, 0]

    def choice(self) -> Choice:
        """What is sent, from a pool of one draw."""
        tdma, shares = np.split(self.shares[0], [self._tdma_columns])
        chosen = np.flatnonzero(shares)
        origin, users, powers, rates = (each[0, chosen] for each in self.entries)
        in_turn = np.zeros(len(chosen), bool)
        sent = Choice(shares[chosen], origin, users, powers, rates[:, -1], in_turn)
        if tdma.any():
            both = zip(sent, self._tdma_choice(tdma), strict=True)
            sent = Choice(*map(np.concatenate, both))
        return sent if sent.rates.any() else Choice.silence(self.settings.timetable)

    def shortlist(self) -> Layout:
        """Cut one draw's pool down to the slots worth rating, and lay out those who send."""
        self.prune(newest=0)
        users = np.where(self.entries.powers[0] > 0, self.entries.users[0], NOBODY)
        return Layout(self.settings.timetable.network, users)

    def rate_exactly(self, layout: Layout, gains: RayGains, rest_share: np.ndarray | float) -> None:
        """Give the shortlist its exact rates, and mix it again.

        TDMA gains more from a ray than a slot with interference does, and the answer must not fall
        below it.
        """
        outage, powers, heard = self.settings.outage, self.entries.powers.ravel(), layout.incoming
        rest_share = np.broadcast_to(rest_share, outage.shape)
        a, b = gains.alone.T / noise_alone(rest_share)
        self.alone = rician.rates(a[:, None], b[:, None], outage)[None, None]

        own = gains.own.reshape(-1, 2) * powers[:, None]
        cross = gains.cross[heard.order] * powers[heard.far, None]
        firsts, rates = np.cumsum(heard.counts) - heard.counts, np.zeros(len(own))
        octaves = np.ceil(np.log2(np.maximum(heard.counts, 1)))
        for octave in np.unique(octaves):  # those with about equally many links go together
            nodes = np.flatnonzero(octaves == octave)
            places = np.arange(heard.counts[nodes].max())
            padded = cross.take(firsts[nodes, None] + places, 0, mode="clip")
            padded[places >= heard.counts[nodes, None]] = 0.0
            links = np.hstack([own[nodes, None], padded])
            users = layout.users.ravel()[nodes]
            a, b = links[..., 0], links[..., 1]
            rates[nodes] = rician.rates(a, b, outage[users], rest_share[users])
        self.entries = self.entries._replace(rates=rates.reshape(1, len(layout.users), 1, -1))
        self.mix()

    @property
    def _tdma_columns(self) -> int:
        return self.shares.shape[1] - self.entries.users.shape[1]

    @property
    def _compact(self) -> bool:
        return self.weights.shape[1] > MOST_TDMA_COLUMNS

    def _utilities(self, rates: np.ndarray) -> np.ndarray:
        """(B, n), of the users' rates (B, n, J)."""
        return mean_rate(rates, self.weights[:, None, :], self.settings.beta)

    def _tdma(self, alone: np.ndarray) -> np.ndarray:
        """(B, T, J): the users' rates in TDMA's columns, from those while they are `alone`."""
        counted = self.weights[:, None, :] > 0
        alone = alone[:, None, :] * counted
        if not self.settings.timetable.shared:
            return alone[:, :0]
        if self._compact:
            return alone / np.maximum(counted.sum(2, keepdims=True), 1)
        return alone * np.eye(alone.shape[2])

    def _equal_tdma(self) -> np.ndarray:
        useful = self._tdma(self.alone[:, 0]).sum(2) > 0
        useful |= ~useful.any(1, keepdims=True)
        return useful / useful.sum(1, keepdims=True)

    def _table(self, promised: bool = False) -> np.ndarray:
        """(B, T + C, J): the users' rates in every column, to choose by or as `promised`."""
        version, cap = (-1, np.inf) if promised else (0, self.settings.cap)
        rates = np.minimum(self.entries.rates[:, :, version], cap)
        found = by_user(rates, self.entries.users, self.weights.shape[1])
        return np.concatenate([self._tdma(np.minimum(self.alone[:, version], cap)), found], axis=1)

    def _tdma_choice(self, shares: np.ndarray) -> Choice:
        """A slot for each user; or in compact form one for the stations' first users, and so on."""
        own_users = self.settings.timetable.network.own_users
        counted = np.r_[self.weights[0] > 0, False]
        if self._compact:
            places = np.flatnonzero(counted[own_users].any(1))
            sends = counted[own_users[places]]
            users = np.where(sends, own_users[places], NOBODY)
            shares = shares.sum() * sends.sum(1) / counted.sum()
        else:
            chosen = np.flatnonzero(shares)
            places = (own_users == chosen[:, None, None]).any(2).argmax(1)
            sends = (own_users[places] == chosen[:, None]) & counted[chosen, None]
            users = np.where(sends, own_users[places], own_users[0])
            shares = shares[chosen]
        origin, rates = np.c_[0 * places, places], self.alone[0, -1][users] * sends
        in_turn = np.full(len(shares), self._compact)
        return Choice(shares, origin, users, sends * 1.0, rates, in_turn)


def best_shares(rates: np.ndarray, weights: np.ndarray, beta: float) -> np.ndarray:
    """rates: (B, S, J). weights: (B, J). Returns (B, S), exactly zero for slots that do not pay."""
    draws, slots, _ = rates.shape
    weights = weights * rates.any(1)
    if beta == 0:
        return np.eye(slots)[(rates @ weights[:, :, None])[:, :, 0].argmax(1)]
    shares = np.full((draws, slots), 1 / slots)
    able = weights.any(1)
    rates, weights = rates[able], weights[able] / weights[able].sum(1, keepdims=True)
    # A user who does not count gets the best rate of each slot, and so never holds a share back.
    counted = weights[:, None, :] > 0
    if np.isinf(beta):  # the least R / α is the plain minimum of these
        rates = rates / np.where(counted, relative_weights(weights)[:, None, :], 1.0)
        weights = counted[:, 0] * 1.0
    rates = np.where(counted, rates, (rates * counted).max(2, keepdims=True))
    rates = rates / mean_rate(rates.mean(1), weights, beta)[:, None, None]
    x = (_smooth if beta <= 2 else _steep)(rates, weights, beta)
    parts = x[:, :, None] * rates
    needed = (counted & (parts > NEEDED * parts.sum(1, keepdims=True))).any(2)
    x *= needed
    shares[able] = x / x.sum(1, keepdims=True)
    return shares


def _smooth(R: np.ndarray, weights: np.ndarray, beta: float) -> np.ndarray:
    """Maximise ln(mean rate) − Σ x, whose optimum has Σ x = 1."""
    x, z = np.full(R.shape[:2], 1 / R.shape[1]), np.full(R.shape[:2], 0.1)
    step = np.full((len(R), 1), 0.5)
    for _ in range(MOST_STEPS):
        r = _mix(x, R)
        y = weights * r**-beta
        y /= np.vecdot(y, r)[:, None]
        worth = _mix(y, R.mT)
        gap = np.vecdot(x, z)[:, None]
        going = (gap > GAP) | (worth.max(1, keepdims=True) > 1 + 100 * GAP)
        if not going.any():
            break
        aim = _centring(step) * gap / R.shape[1]
        curvature = (R * (beta * y / r)[:, None, :]) @ R.mT
        curvature += (1 - beta) * worth[:, :, None] * worth[:, None, :]
        dx, dz = _newton(curvature, worth - 1, x, z, aim)
        step = _longest_step(dx / x, dz / z) * going
        x, z = x + step * dx, z + step * dz
    return x


def _steep(R: np.ndarray, weights: np.ndarray, beta: float) -> np.ndarray:
    """Give each user its demand (α / y)^(1/β) and a surplus s, in the least time Σ x.

    The prices are variables of their own, as r^−β is too steep. At β = ∞ every demand is 1, and
    this is the linear programme of max-min.
    """
    x = np.full(R.shape[:2], 2 / R.shape[1])
    s = _mix(x, R) / 2
    y = 0.5 / s / _mix(1 / s, R.mT).max(1, keepdims=True)
    z = 1 - _mix(y, R.mT)
    step = np.full((len(R), 1), 0.5)
    for _ in range(MOST_STEPS):
        r, demand = _mix(x, R), (weights / y) ** (1 / beta)
        gap = (np.vecdot(x, z) + np.vecdot(y, s))[:, None]
        unmet = abs((demand + s) / r - 1).max(1, keepdims=True)
        going = (gap > GAP) | (unmet > 1e-5)
        if not going.any():
            break
        aim = np.maximum(_centring(step) * gap, GAP / 10) / sum(R.shape[1:])
        response, shortfall = y / (s + demand / beta), demand + aim / y - r
        curvature = (R * response[:, None, :]) @ R.mT
        dx, dz = _newton(curvature, _mix(y + response * shortfall, R.mT) - 1, x, z, aim)
        dy = response * (shortfall - _mix(dx, R))
        ds = aim / y - s - s * dy / y
        step = _longest_step(dx / x, dz / z, dy / y, ds / s) * going
        x, z, y, s = x + step * dx, z + step * dz, y + step * dy, s + step * ds
    return x


def _mix(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return (vectors[:, None, :] @ matrices)[:, 0]


def _newton(
    curvature: np.ndarray, slope: np.ndarray, x: np.ndarray, z: np.ndarray, aim: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step in x and z towards x z = aim."""
    slots = np.arange(x.shape[1])
    # Slots that are alike would make the matrix singular in the last steps.
    curvature[:, slots, slots] = curvature[:, slots, slots] * (1 + 1e-13) + z / x
    dx = np.linalg.solve(curvature, (slope + aim / x)[:, :, None])[:, :, 0]
    return dx, aim / x - z - z * dx / x


def _centring(last_step: np.ndarray) -> np.ndarray:
    """By how much to narrow the gap: the more, the longer the last step was."""
    return np.minimum(0.02 + (1 - last_step) ** 2, 0.5)


def _longest_step(*relative_changes: np.ndarray) -> np.ndarray:
    """At most 1, and short of making any variable zero."""
    return 0.995 / np.maximum(-np.concatenate(relative_changes, 1).min(1, keepdims=True), 0.995)
