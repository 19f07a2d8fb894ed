"""A station's part: a direction for each slot, and its gains. Leading axes of draws are allowed.

The row is (..., n, Nt, Nt), as `pack` leaves it, over the station's n links, of which u reach its
own users. In each of S slots, `cross` (n, S) marks the links to users that other stations serve.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cobeam_maths.antennas import antenna_load, equal_gain, gain, spread_power
from cobeam_maths.hub import wire
from cobeam_maths.hub.timetable import Timetable
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rician
from cobeam_maths.outage.rayleigh import gain_error
from cobeam_maths.slots import Transmission

INDEFINITE = 2e-12  # a checked covariance is semidefinite to this share of Nt times its trace
FAINT_SHARE, FAINT_GAIN = 1e-3, 1e-2  # an eigenvalue under both is left out in steering
ERRORS = 3.0  # margins for rounding, so that a promise is also below what `evaluate` finds
SINGLE_SLACK = 1e-6  # above the rounding to single precision
SQUARINGS, PRODUCTS = 6, 4  # of the power method


class Gains(NamedTuple):
    """At full power, of one station or of all. Own gains are rounded down, and cross gains up."""

    own: np.ndarray
    """(..., S), or (..., S, K) for all stations."""
    cross: np.ndarray
    """(..., E) codes, by link and then by slot."""


class FirstReport(NamedTuple):
    """Of one station. For all stations, `alone` is (..., J) and the given are (G, K)."""

    gains: Gains
    alone: np.ndarray
    """(..., u): the gain of MRT at each of the station's users, for TDMA."""
    given_users: np.ndarray
    """(G,): whom it serves in the slots of a warm start."""
    given_powers: np.ndarray
    """(G,)."""
    mrt_cross: np.ndarray = np.zeros(0, wire.CODE)
    """(..., m): the coded gains of MRT on the `Timetable.mrt_links`."""

    @property
    def values(self) -> int:
        """How many one station sends, in one draw."""
        sent = *self.gains, self.alone, self.given_users, self.given_powers, self.mrt_cross
        return sum(each.shape[-1] for each in sent)


class RayGains(NamedTuple):
    """Steady and fading gains in the C slots of the closing round, of one station or of all."""

    alone: np.ndarray
    """(u, 2) or (J, 2): of MRT."""
    own: np.ndarray
    """(C, 2) or (C, K, 2)."""
    cross: np.ndarray
    """(E, 2)."""


class Station(NamedTuple):
    """What a station steers by in every round."""

    row: np.ndarray
    error: np.ndarray
    """(..., n, 1): a margin on each gain, for the rounding of a deep null."""
    roots: np.ndarray
    """(..., u, Nt, r): F, for which F Fᴴ is in proportion to Q but for its faintest directions."""
    own: np.ndarray
    """(u,): where the links to its own users stand in the row."""
    turns: np.ndarray
    """(S,), from 0 to u: which of them it serves in each slot."""
    limit: float
    """The share of its power that one antenna may send."""

    @classmethod
    def of(
        cls, row: np.ndarray, own: np.ndarray, turns: np.ndarray, limit: float
    ) -> tuple["Station", np.ndarray]:
        """Also gives the top eigenvector of each own link, (..., u, Nt).

        With many antennas most eigenvalues are faint, and leaving them out saves most of a round.
        Negative ones, which a rounded link can have, are left out too.
        """
        sizes, vectors = np.linalg.eigh(unpack(row[..., own, :, :]))
        top = np.maximum(sizes[..., -1:], 1e-300)
        kept = sizes > np.minimum(FAINT_SHARE * top, FAINT_GAIN)
        scales = np.sqrt(sizes * kept / top)
        scales[..., -1] = 1.0
        roots = (vectors * scales[..., None, :])[..., -max(kept.sum(-1).max(), 1) :].copy()
        error = gain_error(row, ERRORS)[..., None]
        return cls(row, error, roots, own, turns, limit), vectors[..., -1].copy()

    def take(self, draws: np.ndarray | int) -> "Station":
        return self._replace(row=self.row[draws], error=self.error[draws], roots=self.roots[draws])

    def respond(self, cross: np.ndarray, answer: np.ndarray) -> tuple[np.ndarray, Gains]:
        """A later round: the directions (..., S, Nt) for the coded weights, and their gains."""
        weights = np.zeros((*answer.shape[:-1], *cross.shape))
        _as_vectors(weights).T[cross.ravel()] = wire.decode(answer).T  # quickest as the first index
        directions = self.steer(weights)
        return directions, self.measure_gains(cross, directions)

    def steer(self, weights: np.ndarray, basis: np.ndarray | None = None) -> np.ndarray:
        """The top generalised eigenvector of (Q_own, I + Σ_j q_j Q_j) in each slot, (..., S, Nt).

        Under a `limit` below 1, it is the best direction whose busiest antenna sends that share.
        If the row is seen through a `basis` (antennas, Nt), the beam is basis @ direction.
        """
        antennas = self.row.shape[-1]
        cost = weights.mT @ _as_vectors(self.row)
        diagonal = cost[..., :: antennas + 1]
        diagonal += 1 + INDEFINITE * antennas * diagonal.sum(-1, keepdims=True)
        cost = unpack(cost.reshape(*cost.shape[:-1], antennas, antennas))
        roots = self.roots.take(self.turns, -3)
        images = np.linalg.solve(cost, roots)
        best = (images @ _top_eigenvector(roots.conj().mT @ images))[..., 0]
        best /= np.sqrt(np.vecdot(best, best).real)[..., None]
        if self.limit == 1:
            return best
        own, leakage = roots @ roots.conj().mT, cost - np.eye(antennas)
        basis = np.eye(antennas) if basis is None else basis
        return spread_power(own, leakage, best, self.limit, basis)

    def measure_gains(self, cross: np.ndarray, directions: np.ndarray) -> Gains:
        """G_j = vᴴ Q_j v."""
        gains = _gains(self.row, directions)
        own = (gains - self.error).take(self.own[self.turns], -2).diagonal(0, -2, -1)
        leaked = _as_vectors(gains + self.error).compress(cross.ravel(), -1)
        return Gains(np.maximum(own, 0.0), wire.encode_gains(leaked))

    def ray_gains(self, mean: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """(n, C, 2): the steady and the fading gain of some directions on every link."""
        steady = abs(mean.conj() @ directions.T) ** 2
        fading = np.maximum(_gains(self.row, directions) - steady, 0.0)
        is_own = np.zeros((len(mean), 1), bool)
        is_own[self.own] = True
        gains = np.stack(rician.with_margins(steady, fading, self.error, is_own), -1)
        return gains * np.where(is_own, 1 - SINGLE_SLACK, 1 + SINGLE_SLACK)[..., None]

    def measure_rays(
        self, mean: np.ndarray, turns: np.ndarray, cross: np.ndarray, directions: np.ndarray
    ) -> RayGains:
        """The closing round. directions: (u + C, Nt), MRT's and then those of C slots.

        turns: (C,), which own user each slot serves. cross: (n, C).
        """
        gains = self.ray_gains(mean, directions).astype(wire.RAY_GAIN)
        mrt, chosen = gains[:, : len(self.own)], gains[:, len(self.own) :]
        return RayGains(
            mrt[self.own].diagonal().T, chosen[self.own[turns]].diagonal().T, chosen[cross]
        )


class FirstRound(NamedTuple):
    """A station after its first round."""

    report: FirstReport
    mrt: np.ndarray
    """(..., u, Nt)."""
    directions: np.ndarray
    """(..., G + fresh slots, Nt)."""
    station: Station
    cross: np.ndarray
    """After a warm start, this marks too many links until the hub says whom the others serve."""


def open_station(
    row: np.ndarray, k: int, timetable: Timetable, given: Sequence[Transmission], limit: float
) -> FirstRound:
    """The first round of station k, which has users. `given` is its warm start, longest first."""
    network, count = timetable.network, len(given)
    wire.check_range(np.einsum("...aa->...", row))
    (fresh, working), cross = timetable.opening(count), timetable.first_links(k, count)
    reached = network.link_user[network.links_from(k)]
    servers = network.serving[reached]
    turns = timetable.users[fresh, k]
    weights = (timetable.listens[reached] * timetable.powers[:, servers].T)[:, fresh]
    users, beams, powers = split_beams(given, row.shape[-1], limit)
    if given:
        users = np.where(users == NOBODY, np.resize(timetable.users[:, k], count), users)
        turns = np.r_[users, turns]
        weights = np.c_[np.full((len(reached), count), 1 / timetable.most_users), weights]
    mine = np.flatnonzero(servers == k)
    station, mrt = Station.of(row, mine, reached[mine].searchsorted(turns), limit)
    directions = station.steer(weights * cross)
    directions[..., np.flatnonzero(powers), :] = beams[powers > 0]

    direct = unpack(row[..., mine, :, :])
    mrt = mrt if limit == 1 else equal_gain(direct, mrt, limit)
    alone = np.maximum(gain(direct, mrt) - station.error[..., mine, 0], 0.0)
    leaked = (_gains(row, mrt[..., :1, :]) + station.error)[..., timetable.mrt_links(k), 0]
    gains = station.measure_gains(cross, directions)
    report = FirstReport(gains, alone, users, powers, wire.encode_gains(leaked))
    station = station._replace(turns=station.turns[working])
    return FirstRound(report, mrt, directions, station, cross[:, working])


def split_beams(
    given: Sequence[Transmission], antennas: int, limit: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their users (G,), their directions at full power (G, Nt), and their powers (G,)."""
    beams = np.array([each.beam for each in given], complex).reshape(-1, antennas)
    powers = np.maximum(np.vecdot(beams, beams).real, antenna_load(beams, limit))
    beams /= np.sqrt(np.where(powers > 0, powers, 1.0))[:, None]
    return np.array([each.user for each in given], int), beams, np.minimum(powers, 1.0)


def longest_first(slots: Sequence[Transmission]) -> list[Transmission]:
    """The slots of a warm start. TDMA in compact form is left out, as the pool has it anyway."""
    return sorted((each for each in slots if not each.in_turn), key=lambda each: -each.share)


def stack_gains(parts: Sequence[Gains], timetable: Timetable) -> Gains:
    """All stations' gains, from those of each that has users."""
    own, cross = zip(*parts, strict=True)
    return Gains(timetable.by_station(own), np.concatenate(cross, -1))


def stack_first_reports(parts: Sequence[FirstReport], timetable: Timetable) -> FirstReport:
    gains, alone, users, powers, leaked = zip(*parts, strict=True)
    by_user = np.concatenate(alone, -1)[..., timetable.place]
    given = timetable.by_station(users, NOBODY), timetable.by_station(powers)
    return FirstReport(stack_gains(gains, timetable), by_user, *given, np.concatenate(leaked, -1))


def stack_ray_gains(parts: Sequence[RayGains], timetable: Timetable) -> RayGains:
    alone, own, cross = zip(*parts, strict=True)
    by_user = np.concatenate(alone)[timetable.place]
    return RayGains(by_user, timetable.by_station(own).mT, np.concatenate(cross))


def _top_eigenvector(matrices: np.ndarray) -> np.ndarray:
    """(..., r, 1), of semidefinite matrices, by the power method in place of a decomposition.

    The 256th power leaves some of the next eigenvectors only where they are nearly as good.
    """
    entries = _as_vectors(matrices)
    power = matrices * (np.vecdot(entries, entries) ** -0.5)[..., None, None]
    for _ in range(SQUARINGS):
        power = power @ power
    vector = _start_vector(power.shape[-1])
    for _ in range(PRODUCTS):
        vector = power @ vector
    return vector / abs(vector).max(-2, keepdims=True)


@cache
def _start_vector(size: int) -> np.ndarray:
    """Phases that no array's symmetry is orthogonal to. It is long, as the products shorten it."""
    return 1e150 * np.exp(1j * np.arange(size)[:, None] ** 2)


def _gains(packed: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(..., n, S): of each direction on each link."""
    # v vᴴ, packed, is the real part of (1 − i) v vᴴ: a product of real pairs.
    pairs = np.ascontiguousarray(directions, complex)[..., None]
    outer = (pairs * (1 - 1j)).view(float) @ pairs.view(float).mT
    return _as_vectors(packed) @ _as_vectors(outer).mT


def pack(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices as the real ones Re + Im, which take half the memory and half the work.

    That keeps sums, traces and the traces of products.
    """
    return matrices.real + matrices.imag


def unpack(packed: np.ndarray) -> np.ndarray:
    half = packed * (0.5 + 0.5j)
    return half + half.conj().mT


def _as_vectors(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-2] * matrices.shape[-1])
