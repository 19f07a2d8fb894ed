"""The slots found so far, whose rates are all promises, and the best mixture of them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cobeam_maths.hub_pricing.layout import by_user
from cobeam_maths.hub_pricing.shares import best_shares
from cobeam_maths.hub_pricing.timetable import Timetable
from cobeam_maths.network import NOBODY
from cobeam_maths.utility import mean_rate

MOST_TDMA_COLUMNS = 64  # with more users, TDMA enters as one column of equal shares
ALIKE = 1e-4  # a new slot that gives nobody this much more than an older one adds nothing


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

    @classmethod
    def silence(cls, timetable: Timetable) -> "Choice":
        users = timetable.own_users[:1]
        zeros = np.zeros(users.shape)
        return cls(np.ones(1), np.zeros((1, 2), int), users, zeros, zeros, np.zeros(1, bool))


@dataclass
class Pool:
    """Under `--slots 1` it has no TDMA, and picks one slot in place of a mixture."""

    timetable: Timetable
    beta: float
    weights: np.ndarray
    """(B, J): zero for the users who cannot be served."""
    alone: np.ndarray
    """(B, 1 or 2, J): each user's rates while only its station sends."""
    entries: Entries
    shares: np.ndarray
    """(B, T + C): of TDMA's columns, and then of the entries."""

    @classmethod
    def of_tdma(
        cls, timetable: Timetable, beta: float, weights: np.ndarray, alone: np.ndarray
    ) -> "Pool":
        draws, versions, _ = alone.shape
        shape = (draws, 0, timetable.network.stations)
        rates = np.zeros((draws, 0, versions, shape[-1]))
        entries = Entries(
            np.zeros((draws, 0, 2), int), np.zeros(shape, int), np.zeros(shape), rates
        )
        pool = cls(timetable, beta, weights, alone, entries, np.zeros((draws, 0)))
        pool.shares = pool._equal_tdma()
        return pool

    def take(self, draws: np.ndarray) -> "Pool":
        entries = Entries(*(each[draws] for each in self.entries))
        weights, alone, shares = self.weights[draws], self.alone[draws], self.shares[draws]
        return replace(self, weights=weights, alone=alone, entries=entries, shares=shares)

    def add(self, new: Entries) -> None:
        """Enter some slots. They get their shares in the next `mix`."""
        old = self.entries.users.shape[1]
        self.entries = Entries(*map(np.hstack, zip(self.entries, new, strict=True)))
        self.shares = np.pad(self.shares, [(0, 0), (0, new.users.shape[1])])
        if self.timetable.shared:
            table = self._table(0)
            tdma = self._tdma_columns
            for column in range(tdma + old, table.shape[1]):
                older, this = table[:, :column], table[:, column, None]
                repeats = (this <= older * (1 + ALIKE)).all(2).any(1)
                table[repeats, column] = self.entries.rates[repeats, column - tdma] = 0.0

    def mix(self) -> None:
        """Find the best shares. They never do worse than the last, TDMA's or any one slot."""
        table = self._table(0)
        singly = mean_rate(table, self.weights[:, None, :], self.beta)
        options = [np.eye(table.shape[1])[singly.argmax(1)]]
        if self.timetable.shared:
            tdma = np.pad(self._equal_tdma(), [(0, 0), (0, self.entries.users.shape[1])])
            options += [self.shares, tdma, best_shares(table, self.weights, self.beta)]
        mixtures = np.stack(options, axis=1)
        utilities = mean_rate(mixtures @ table, self.weights[:, None, :], self.beta)
        self.shares = mixtures[np.arange(len(table)), utilities.argmax(1)]

    def prune(self, newest: int) -> None:
        """Keep the entries that have a share, the best one on its own, and the `newest` others."""
        tdma = self._tdma_columns
        singly = mean_rate(self._table(0)[:, tdma:], self.weights[:, None, :], self.beta)
        useful = self.entries.rates.sum((2, 3)) > 0
        kept = useful & (useful[:, ::-1].cumsum(1)[:, ::-1] <= newest)
        kept |= self.shares[:, tdma:] > 0
        kept[np.arange(len(kept)), singly.argmax(1)] |= singly.max(1) > 0
        order = np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(1).max()]
        index = np.arange(len(kept))[:, None], order
        self.entries = Entries(*(each[index] for each in self.entries))
        self.entries.rates[~kept[index]] = self.entries.powers[~kept[index]] = 0.0
        self.shares = np.c_[self.shares[:, :tdma], self.shares[:, tdma:][index]]

    def silence(self, stations: np.ndarray) -> None:
        """Take out lost stations. That only lowers interference, so other promises stay true."""
        self.weights = self.weights * ~np.isin(self.timetable.network.serving, stations)
        self.entries.rates[..., stations] = self.entries.powers[..., stations] = 0.0

    def promised(self) -> np.ndarray:
        """(B, J): each user's rate, averaged over the time."""
        return (self.shares[:, None, :] @ self._table(-1))[:, 0]

    def utility(self) -> np.ndarray:
        """(B,), of the rates that the choice is made on."""
        return mean_rate((self.shares[:, None, :] @ self._table(0))[:, 0], self.weights, self.beta)

    def choice(self, draw: int) -> Choice:
        tdma, shares = np.split(self.shares[draw], [self._tdma_columns])
        chosen = np.flatnonzero(shares)
        origin, users, powers, rates = (each[draw, chosen] for each in self.entries)
        sent = Choice(shares[chosen], origin, users, powers, rates[:, -1], shares[chosen] < 0)
        if tdma.any():
            both = zip(sent, self._tdma_choice(draw, tdma), strict=True)
            sent = Choice(*map(np.concatenate, both))
        return sent if sent.rates.any() else Choice.silence(self.timetable)

    @property
    def _tdma_columns(self) -> int:
        return self.shares.shape[1] - self.entries.users.shape[1]

    @property
    def _compact(self) -> bool:
        return self.weights.shape[1] > MOST_TDMA_COLUMNS

    def _tdma(self, version: int) -> np.ndarray:
        """(B, T, J): the users' rates in TDMA's columns."""
        counted = self.weights[:, None, :] > 0
        alone = self.alone[:, version, None, :] * counted
        if not self.timetable.shared:
            return alone[:, :0]
        if self._compact:
            return alone / np.maximum(counted.sum(2, keepdims=True), 1)
        return alone * np.eye(alone.shape[2])

    def _equal_tdma(self) -> np.ndarray:
        useful = self._tdma(0).sum(2) > 0
        useful |= ~useful.any(1, keepdims=True)
        return useful / useful.sum(1, keepdims=True)

    def _table(self, version: int) -> np.ndarray:
        """(B, T + C, J): the users' rates in every column."""
        rates = self.entries.rates[:, :, version]
        found = by_user(rates, self.entries.users, self.weights.shape[1])
        return np.concatenate([self._tdma(version), found], axis=1)

    def _tdma_choice(self, draw: int, shares: np.ndarray) -> Choice:
        """A slot for each user; or in compact form one for the stations' first users, and so on."""
        own_users, counted = self.timetable.own_users, np.r_[self.weights[draw] > 0, False]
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
        origin, rates = np.c_[0 * places, places], self.alone[draw, -1][users] * sends
        return Choice(
            shares, origin, users, sends * 1.0, rates, np.full(len(shares), self._compact)
        )
