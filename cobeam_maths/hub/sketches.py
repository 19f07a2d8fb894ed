"""A station's links as seen through a few vectors B, and the bytes in which they travel.

Each link A = Bᴴ Q B is rounded to Ã, in whole steps of Δ = 2^e, and is sent with a bound ℓ on the
rounding. The hub uses Ã + ℓ I on a cross link and Ã − ℓ I on an own one. So along every B x it
overstates the interference and understates the signal.

    report    G u2, the antenna limit f8, each sketch's d u1; then one zlib stream of
    integers  given users [G]; for each sketch of n links, e [n], codes of ℓ [n], steps [n, d, d],
              and any basis [d, Nt, 2]. They are zigzag u8: first all lowest bytes, then the next.
    reals     f8: gains of MRT [u, 1 or 3], given powers [G], and with direct rays Bᴴ m [n, d, 2]
    choice    C u2, CHOSEN[C], and x i2[d, 2] for each slot in which the station sends, but TDMA's
"""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cobeam_maths.antennas import antenna_load
from cobeam_maths.hub import wire
from cobeam_maths.hub.steering import pack, unpack
from cobeam_maths.hub.timetable import Timetable
from cobeam_maths.interface import Packet

MOST_DIMENSIONS = 16
FEW_ANTENNAS = 8  # up to here, a station with several users sends its links whole
MOST_GIVEN = 256  # slots whose beams a station gives: those of a warm start, and MRT's
FINEST_STEP = 2.0**-50  # of a link's trace: as exact as a double
DIMENSION, INTEGER, COEFFICIENT = np.dtype("u1"), np.dtype("<u8"), np.dtype("<i2")


class Scope(NamedTuple):
    """What one sketch is for. Both ends can work that out."""

    slots: np.ndarray
    links: np.ndarray
    """Where they stand in the station's row."""
    is_own: np.ndarray
    """Which of them reach its own users."""
    is_whole: bool = False
    """B = I."""
    shows_basis: bool = False
    """The hub needs B to keep each antenna within its limit."""


def scopes_of(
    timetable: Timetable, station: int, antennas: int, limit: float, given: int
) -> list[Scope]:
    """One for all slots, or one for each. The `given` slots are numbered last."""
    network, one_user = timetable.network, timetable.has_full_time
    row = network.links_from(station)
    listens, own = timetable.listens[network.link_user[row]], network.is_direct[row]
    links, slots = map(np.arange, listens.shape)
    is_whole = antennas <= (MOST_DIMENSIONS if limit < 1 else 0 if one_user else FEW_ANTENNAS)
    parts = [(slots, links)]
    if not (is_whole or one_user):
        parts = [(np.r_[slot], links[listens[:, slot]]) for slot in slots]
    shows_basis = limit < 1 and not is_whole
    working = [Scope(some, heard, own[heard], is_whole, shows_basis) for some, heard in parts]
    return working + [Scope(np.r_[len(slots) + slot], links, own) for slot in range(given)]


class Sketch(NamedTuple):
    """n links in d dimensions."""

    exponents: np.ndarray
    """(n,): e."""
    bounds: np.ndarray
    """(n,): the codes of ℓ."""
    steps: np.ndarray
    """(n, d, d): Ã / Δ, packed."""
    basis: np.ndarray
    """(d, 2 Nt): the columns of B, as `round_directions` gives them; or (d, 0) if B is private."""
    mean: np.ndarray
    """(n, d): Bᴴ m; or (n, 0) if the network has no direct rays."""

    @classmethod
    def of(
        cls, Q: np.ndarray, mean: np.ndarray | None, own: np.ndarray, B: np.ndarray, t: np.ndarray
    ) -> "Sketch":
        """Links (n, Nt, Nt) through B (Nt, d), each to within about t (n,). `own` is a mask."""
        (antennas, d), trace = B.shape, np.einsum("laa->l", Q).real
        if mean is not None:  # beside a direct ray, more fading need not mean a lower rate
            t = t * ~mean.any(1)
        A = pack(B.conj().T @ Q @ B)
        exponents = np.ceil(np.log2(np.maximum(t / np.sqrt(d), FINEST_STEP * trace + 1e-30)))
        step = np.ldexp(1.0, exponents.astype(int))[:, None, None]
        steps = np.rint(A / step).astype(np.int64)
        error = np.linalg.eigvalsh(unpack(_sign(own) * (A - steps * step)))[:, -1]
        margin = 1e-15 * (antennas + d + 4) * d * (trace + step.ravel())
        rays = np.zeros((len(Q), 0), complex) if mean is None else mean @ B.conj()
        bounds, private = wire.encode_gains(error + margin), np.zeros((d, 0), int)
        return cls(exponents.astype(int), bounds, steps, private, rays)

    def links(self, own: np.ndarray) -> np.ndarray:
        """(n, d, d), packed: below the true links that `own` marks, and above the others."""
        bounds = wire.decode(self.bounds)[:, None, None] * np.eye(self.steps.shape[-1])
        return np.ldexp(self.steps, self.exponents[:, None, None]) + _sign(own) * bounds

    def check(self) -> None:
        """No gain along any direction may pass what the planner's codes hold."""
        with np.errstate(all="ignore"):
            coded = self._replace(bounds=self.bounds.astype(wire.CODE))
            sizes = np.linalg.norm(coded.links(np.zeros(len(self.steps), bool)), axis=(1, 2))
            sizes = np.maximum(sizes, np.vecdot(self.mean, self.mean).real)
            if not (sizes <= wire.LARGEST).all() or (coded.bounds != self.bounds).any():
                raise ValueError(f"it holds a link whose gain is not from 0 to {wire.LARGEST:g}")
            if self.basis.size and not np.linalg.norm(directions(self.basis), -2) > 0.5:
                raise ValueError("its basis is far from orthonormal")


def _sign(own: np.ndarray) -> np.ndarray:
    return np.where(own, -1.0, 1.0)[:, None, None]


class Report(NamedTuple):
    """All that a station with u users sends."""

    limit: float
    """The share of its power that one antenna may send."""
    alone: np.ndarray
    """(u, 1 or 3): for TDMA, the gain of MRT at each user, and any steady and fading parts."""
    given_users: np.ndarray
    """(G,): whom it serves in the given slots."""
    given_powers: np.ndarray
    scopes: Sequence[Scope]
    sketches: Sequence[Sketch]

    def packet(self) -> Packet:
        integers = [self.given_users, *(part for each in self.sketches for part in each[:-1])]
        reals = [self.alone, self.given_powers, *(each.mean.view(float) for each in self.sketches)]
        whole = np.concatenate(integers, axis=None, dtype=np.int64)
        zigzag = ((whole << 1) ^ (whole >> 63)).astype(INTEGER)
        planes = zigzag.view("u1").reshape(-1, INTEGER.itemsize).T
        body = planes.tobytes() + wire.to_bytes(np.concatenate(reals, axis=None), wire.REAL)
        data = (
            wire.to_bytes(len(self.given_users), wire.COUNT)
            + wire.to_bytes(self.limit, wire.REAL)
            + wire.to_bytes([each.steps.shape[-1] for each in self.sketches], DIMENSION)
            + zlib.compress(body)
        )
        numbers = [*integers, *reals]
        return Packet(data, sum(map(np.size, numbers)), lambda: numbers)

    @classmethod
    def read(
        cls, head: wire.Reader, timetable: Timetable, station: int, antennas: int, rays: bool
    ) -> "Report":
        """Raises ValueError if it is damaged. It unpacks no more than the station's links hold."""
        mine = timetable.network.users_of(station)
        given, limit = head.take_count(), float(head.take(wire.REAL, 1)[0])
        if not (given <= MOST_GIVEN and 1 / antennas <= limit <= 1):
            raise ValueError("its head does not fit its station")
        scopes, shapes = scopes_of(timetable, station, antennas, limit, given), []
        for scope, d in zip(scopes, head.take(DIMENSION, len(scopes)).tolist(), strict=True):
            if not (d == antennas if scope.is_whole else 1 <= d <= MOST_DIMENSIONS):
                raise ValueError(f"it holds a sketch of {d} dimensions")
            shapes.append((len(scope.links), d, 2 * antennas * scope.shows_basis))
        sizes = [given, *(size for n, d, b in shapes for size in (n, n, n * d * d, d * b))]
        reals = len(mine) + given + 2 * rays * (len(mine) + sum(n * d for n, d, _ in shapes))
        body = wire.Reader(_unzipped(head.data[head.position :], 8 * (sum(sizes) + reals)))

        planes = body.take(np.dtype("u1"), 8 * sum(sizes)).reshape(8, -1)
        zigzag = planes.T.copy().view(INTEGER).ravel()
        whole = (zigzag >> 1).astype(np.int64) ^ -(zigzag & 1).astype(np.int64)
        integers = iter(np.split(whole, np.cumsum(sizes)))
        alone = body.take_gains(wire.REAL, len(mine) * (1 + 2 * rays)).reshape(len(mine), -1)
        given_users, given_powers = next(integers), body.take_gains(wire.REAL, given, 1.0)
        wire.check_given_users(given_users, mine)
        sketches = []
        for n, d, _ in shapes:
            exponents, bounds, steps, basis = (next(integers) for _ in range(4))
            mean = body.take(np.dtype("<c16"), rays * n * d).reshape(n, -1)
            sketch = Sketch(exponents, bounds, steps.reshape(n, d, d), basis.reshape(d, -1), mean)
            sketch.check()
            sketches.append(sketch)
        return cls(limit, alone, given_users, given_powers, scopes, sketches)


def _unzipped(data: bytes, size: int) -> bytes:
    if len(data) > 2 * size + 64:
        raise ValueError(f"it has {len(data)} bytes, far more than its sketches need")
    stream = zlib.decompressobj()
    try:
        body = stream.decompress(data, size + 1)
    except zlib.error as error:
        raise ValueError(f"it is damaged: {error}") from None
    if len(body) != size or not stream.eof or stream.unused_data:
        raise ValueError(f"it does not unpack to the {size} bytes of its sketches")
    return body


def round_directions(x: np.ndarray, dtype: np.dtype = COEFFICIENT) -> np.ndarray:
    """Directions (..., d) as the integers (..., 2 d) that travel."""
    parts = np.ascontiguousarray(x).view(float)
    return np.rint(parts * (np.iinfo(dtype).max / abs(parts).max(-1, keepdims=True))).astype(dtype)


def directions(integers: np.ndarray) -> np.ndarray:
    x = integers.astype(float).view(complex)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def at_full_power(integers: np.ndarray, B: np.ndarray, limit: float) -> np.ndarray:
    """The x for which B x has unit norm, or under a `limit` has its busiest antenna there."""
    x = directions(integers)
    return x if limit == 1 else x / np.sqrt(antenna_load(x @ B.mT, limit))[..., None]
