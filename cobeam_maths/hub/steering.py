"""A station's part: a direction for each slot, and its gains. Leading axes of draws are allowed.

The row is (..., n, Nt, Nt), over the station's n links, of which u reach its own users. In each of
S slots, `cross` (n, S) marks the links to the users that other stations serve. A caller that uses
a row for many rounds saves time by giving it as `pack` leaves it.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, TypeVar

import numpy as np

from cobeam_maths.antennas import antenna_load, equal_gain, gain, spread_power
from cobeam_maths.hub import wire
from cobeam_maths.hub.timetable import Timetable
from cobeam_maths.network import NOBODY
from cobeam_maths.outage import rician
from cobeam_maths.outage.rayleigh import gain_error
from cobeam_maths.slots import Slot, Transmission

Timed = TypeVar("Timed", Slot, Transmission)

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
    """Of one station. For all stations, `alone` is (..., J) and the given are (..., G, K)."""

    gains: Gains
    alone: np.ndarray
    """(..., u): the gain of MRT at each of the station's users, for TDMA."""
    given_users: np.ndarray
    """(G,): whom it serves in the slots of a warm start."""
    given_powers: np.ndarray
    """(..., G)."""
    mrt_cross: np.ndarray = np.zeros(0, wire.CODE)
    """(..., m): the coded gains of MRT on the `Timetable.mrt_links`."""

    @property
    def values(self) -> int:
        """How many one station sends, in one draw."""
        return sum(each.shape[-1] for each in (*self.gains, *self[1:]))


class OwnUsers(NamedTuple):
    """A station's own users, and which of them it serves in each slot."""

    links: np.ndarray
    """(u,): where their links stand in the row."""
    roots: np.ndarray
    """(..., u, Nt, r): F, for which F Fᴴ is in proportion to Q but for its faintest directions."""
    turns: np.ndarray
    """(S,), from 0 to u."""


class FirstRound(NamedTuple):
    """A station after its first round."""

    report: FirstReport
    mrt: np.ndarray
    """(..., u, Nt)."""
    directions: np.ndarray
    """(..., G + fresh slots, Nt)."""
    served: OwnUsers
    cross: np.ndarray
    """After a warm start, this marks too many links until the hub says whom the others serve."""


def open_station(
    row: np.ndarray,
    station: int,
    timetable: Timetable,
    users: np.ndarray,
    beams: np.ndarray,
    limit: float = 1.0,
) -> FirstRound:
    """The first round. `users` (G,) and `beams` (..., G, Nt) are the warm start, if G > 0."""
    network, given = timetable.network, len(users)
    links, (fresh, working) = network.links_from(station), timetable.opening(given)
    cross = timetable.first_links(station, given)
    if not timetable.counts[station]:
        return _idle_station(row.shape[:-3], row.shape[-1], given, cross)
    row = pack(row)
    wire.check_range(np.einsum("...aa->...", row))
    reached = network.link_user[links]
    servers = network.serving[reached]
    turns = timetable.users[fresh, station]
    weights = (timetable.listens[reached] * timetable.powers[:, servers].T)[:, fresh]
    if given:
        users = np.where(users == NOBODY, np.resize(timetable.users[:, station], given), users)
        turns = np.r_[users, turns]
        weights = np.c_[np.full((len(reached), given), 1 / timetable.most_users), weights]
    mine = np.flatnonzero(servers == station)
    direct = unpack(row[..., mine, :, :])
    sizes, vectors = np.linalg.eigh(direct)
    served = OwnUsers(mine, own_factors(sizes, vectors), reached[mine].searchsorted(turns))
    directions = steer(row, served, weights * cross, limit)
    powers = np.maximum(np.vecdot(beams, beams).real, antenna_load(beams, limit))
    sends = powers > 0
    directions[..., :given, :][sends] = beams[sends] / np.sqrt(powers[sends])[:, None]

    mrt = vectors[..., -1].copy() if limit == 1 else equal_gain(direct, vectors[..., -1], limit)
    alone = np.maximum(gain(direct, mrt) - gain_error(direct, ERRORS), 0.0)
    gains = measure_gains(row, served, cross, directions)
    heard = row[..., timetable.mrt_links(station), :, :]
    leaked = _gains(heard, mrt[..., :1, :])[..., 0] + gain_error(heard, ERRORS)
    report = FirstReport(gains, alone, users, np.minimum(powers, 1.0), wire.encode_gains(leaked))
    served = served._replace(turns=served.turns[working])
    return FirstRound(report, mrt, directions, served, cross[:, working])


def respond(
    row: np.ndarray, served: OwnUsers, cross: np.ndarray, answer: np.ndarray, limit: float
) -> tuple[np.ndarray, Gains]:
    """A later round: the directions (..., S, Nt) for the hub's coded weights, and their gains."""
    weights = np.zeros((*answer.shape[:-1], *cross.shape))
    _as_vectors(weights).T[cross.ravel()] = wire.decode(answer).T  # quickest as the first index
    directions = steer(row, served, weights, limit)
    return directions, measure_gains(row, served, cross, directions)


def measure_rays(
    row: np.ndarray, mean: np.ndarray, own: np.ndarray, cross: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """A station's steady and fading gains (u + C + E, 2): on its own links, then on cross links.

    directions: (u + C, Nt), MRT's and then those of C slots. own: (u + C,), where the user of each
    stands in the row. cross: (n, C).
    """
    row, slots = pack(row), np.arange(len(own))
    steady = abs(mean.conj() @ directions.T) ** 2
    fading = np.maximum(_gains(row, directions) - steady, 0.0)
    error = gain_error(row, ERRORS)
    signal = rician.with_margins(steady[own, slots], fading[own, slots], error[own], True)
    leaked = np.stack([steady, fading + error[:, None]], -1)[:, len(own) - cross.shape[1] :][cross]
    gains = np.transpose(signal) * (1 - SINGLE_SLACK), leaked * (1 + SINGLE_SLACK)
    return np.concatenate(gains, dtype=wire.RAY_GAIN)


def longest_first(slots: Sequence[Timed]) -> list[Timed]:
    """The slots of a warm start. TDMA in compact form is left out, as the pool has it anyway."""
    return sorted((each for each in slots if not each.in_turn), key=lambda each: -each.share)


def stack_gains(parts: Sequence[Gains]) -> Gains:
    """All stations' gains, from each one's."""
    own, cross = zip(*parts, strict=True)
    return Gains(np.stack(own, -1), np.concatenate(cross, -1))


def stack_first_reports(parts: Sequence[FirstReport], timetable: Timetable) -> FirstReport:
    gains, alone, users, powers, leaked = zip(*parts, strict=True)
    by_user = np.concatenate(alone, -1)[..., timetable.place]
    given = np.stack(users, -1), np.stack(powers, -1)
    return FirstReport(stack_gains(gains), by_user, *given, np.concatenate(leaked, -1))


def _idle_station(
    draws: tuple[int, ...], antennas: int, given: int, cross: np.ndarray
) -> FirstRound:
    """A station that has no user."""

    def zeros(*shape: int) -> np.ndarray:
        return np.zeros((*draws, *shape))

    slots = cross.shape[1]
    gains = Gains(zeros(slots), zeros(0).astype(wire.CODE))
    report = FirstReport(gains, zeros(0), np.full(given, NOBODY), zeros(given), gains.cross)
    nobody = OwnUsers(np.zeros(0, int), zeros(0, antennas, 1), np.zeros(0, int))
    return FirstRound(report, zeros(0, antennas), zeros(slots, antennas), nobody, cross)


def own_factors(sizes: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """With many antennas most eigenvalues are faint, and leaving them out saves most of a round.

    Negative ones, which a rounded link can have, are left out too.
    """
    top = np.maximum(sizes[..., -1:], 1e-300)
    kept = sizes > np.minimum(FAINT_SHARE * top, FAINT_GAIN)
    scales = np.sqrt(sizes * kept / top)
    scales[..., -1] = 1.0
    return (vectors * scales[..., None, :])[..., -max(kept.sum(-1).max(), 1) :].copy()


def steer(
    row: np.ndarray,
    served: OwnUsers,
    weights: np.ndarray,
    limit: float = 1.0,
    basis: np.ndarray | None = None,
) -> np.ndarray:
    """The top generalised eigenvector of (Q_own, I + Σ_j q_j Q_j) in each slot, (..., S, Nt).

    Under a `limit` below 1, it is the best direction whose busiest antenna sends that share of the
    power. If the row is seen through a `basis` (antennas, Nt), the beam is basis @ direction.
    """
    antennas = row.shape[-1]
    cost = weights.mT @ _as_vectors(pack(row))
    diagonal = cost[..., :: antennas + 1]
    diagonal += 1 + INDEFINITE * antennas * diagonal.sum(-1, keepdims=True)
    cost = unpack(cost.reshape(*cost.shape[:-1], antennas, antennas))
    roots = served.roots.take(served.turns, -3)
    images = np.linalg.solve(cost, roots)
    best = (images @ _top_eigenvector(roots.conj().mT @ images))[..., 0]
    best /= np.sqrt(np.vecdot(best, best).real)[..., None]
    if limit == 1:
        return best
    own, leakage = roots @ roots.conj().mT, cost - np.eye(antennas)
    return spread_power(own, leakage, best, limit, np.eye(antennas) if basis is None else basis)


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


def measure_gains(
    row: np.ndarray, served: OwnUsers, cross: np.ndarray, directions: np.ndarray
) -> Gains:
    """G_j = vᴴ Q_j v, with a margin for the rounding of a deep null."""
    row = pack(row)
    gains, margin = _gains(row, directions), gain_error(row, ERRORS)[..., None]
    own = (gains - margin).take(served.links[served.turns], -2).diagonal(0, -2, -1)
    leaked = _as_vectors(gains + margin).compress(cross.ravel(), -1)
    return Gains(np.maximum(own, 0.0), wire.encode_gains(leaked))


def _gains(packed: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """(..., n, S): of each direction on each link."""
    # v vᴴ, packed, is the real part of (1 − i) v vᴴ: a product of real pairs.
    pairs = np.ascontiguousarray(directions, complex)[..., None]
    outer = (pairs * (1 - 1j)).view(float) @ pairs.view(float).mT
    return _as_vectors(packed) @ _as_vectors(outer).mT


def pack(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices as the real ones Re + Im, which take half the memory and half the work.

    That keeps sums, traces and the traces of products. Packed matrices come back as they are.
    """
    return matrices.real + matrices.imag if matrices.dtype.kind == "c" else matrices


def unpack(packed: np.ndarray) -> np.ndarray:
    half = packed * (0.5 + 0.5j)
    return half + half.conj().mT


def _as_vectors(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(*matrices.shape[:-2], matrices.shape[-2] * matrices.shape[-1])
