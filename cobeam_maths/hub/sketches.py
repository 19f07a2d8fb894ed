"""A station's links as seen through a few vectors B, and the bytes in which they travel.

Each link A = Bᴴ Q B is rounded to Ã, in whole steps of Δ = 2^e, and is sent with a bound ℓ on the
rounding. The hub uses Ã + ℓ I on a cross link and Ã − ℓ I on an own one. So along every B x it
overstates the interference and understates the signal.

    report    G u2, each sketch's d u1, and then one zlib stream of the integers and the reals
    integers  given users [G]; for each sketch of n links, e [n], codes of ℓ [n], steps [n, d, d].
              They are zigzag u8, with the lowest bytes of all first, then the next, and so on.
    reals     f8: gains of MRT [u, 1 or 3], given powers [G], and with direct rays Bᴴ m [n, d, 2]
    choice    C u2, CHOSEN[C], and x i2[d, 2] for each slot in which the station sends, but TDMA's
"""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cobeam_maths.factors import hermitian_from_reals, hermitian_to_reals
from cobeam_maths.hub import wire
from cobeam_maths.hub.timetable import Timetable
from cobeam_maths.interface import Packet

MOST_DIMENSIONS = 16
FEW_ANTENNAS = 8  # up to here, a station's links are sent once, for all its users
MOST_GIVEN = 256  # slots of a warm start
FINEST_STEP = 2.0**-50  # of a link's trace: as exact as a double
DIMENSION, INTEGER, COEFFICIENT = np.dtype("u1"), np.dtype("<u8"), np.dtype("<i2")


class Scope(NamedTuple):
    """The slots that one sketch is for, and where its links stand in the station's row."""

    slots: np.ndarray
    links: np.ndarray


def scopes_of(timetable: Timetable, station: int, antennas: int, given: int) -> list[Scope]:
    """One for all slots, or one for each. The `given` slots of a warm start are numbered last."""
    network = timetable.network
    listens = timetable.listens[network.link_user[network.links_from(station)]]
    links, slots = map(np.arange, listens.shape)
    working = [Scope(slots, links)]
    if not timetable.has_full_time and antennas > FEW_ANTENNAS:
        working = [Scope(np.array([slot]), links[listens[:, slot]]) for slot in slots]
    return working + [Scope(np.array([len(slots) + slot]), links) for slot in range(given)]


class Sketch(NamedTuple):
    """n links in d dimensions."""

    exponents: np.ndarray
    """(n,): e."""
    bounds: np.ndarray
    """(n,): the codes of ℓ."""
    steps: np.ndarray
    """(n, d, d): the real numbers of Ã / Δ."""
    mean: np.ndarray
    """(n, d): Bᴴ m. It is (n, 0) if the network has no direct rays."""

    @classmethod
    def of(
        cls, Q: np.ndarray, mean: np.ndarray | None, own: np.ndarray, B: np.ndarray, t: np.ndarray
    ) -> "Sketch":
        """Links (n, Nt, Nt) through B (Nt, d), each to within about t (n,). `own` is a mask."""
        (antennas, d), trace = B.shape, np.einsum("laa->l", Q).real
        if mean is not None:  # beside a direct ray, more fading need not mean a lower rate
            t = t * ~mean.any(1)
        A = B.conj().T @ Q @ B
        exponents = np.ceil(np.log2(np.maximum(t / np.sqrt(d), FINEST_STEP * trace + 1e-30)))
        step = np.ldexp(1.0, exponents.astype(int))[:, None, None]
        steps = np.rint(hermitian_to_reals(A) / step)
        error = _sign(own) * (A - hermitian_from_reals(steps * step))
        margin = 1e-15 * (antennas + d + 4) * d * (trace + step.ravel())
        bounds = wire.encode_gains(np.linalg.eigvalsh(error)[:, -1] + margin)
        rays = np.zeros((len(Q), 0), complex) if mean is None else mean @ B.conj()
        return cls(exponents.astype(int), bounds, steps.astype(np.int64), rays)

    def links(self, own: np.ndarray) -> np.ndarray:
        """(n, d, d): below the true links that `own` marks, and above the others."""
        rounded = hermitian_from_reals(np.ldexp(self.steps, self.exponents[:, None, None]))
        bounds = wire.decode(self.bounds)[:, None, None] * np.eye(rounded.shape[-1])
        return rounded + _sign(own) * bounds


def _sign(own: np.ndarray) -> np.ndarray:
    return np.where(own, -1.0, 1.0)[:, None, None]


class Report(NamedTuple):
    """All that a station with u users sends."""

    alone: np.ndarray
    """(u, 1 or 3): for TDMA, the gain of MRT at each user, and any steady and fading parts."""
    given_users: np.ndarray
    """(G,): whom it serves in the slots of a warm start."""
    given_powers: np.ndarray
    sketches: list[Sketch]
    """One for each of its scopes."""

    def packet(self) -> Packet:
        integers = [self.given_users, *(part for each in self.sketches for part in each[:3])]
        rays = [each.mean.view(float) for each in self.sketches]
        reals = [self.alone, self.given_powers, *rays]
        whole = np.concatenate(integers, axis=None, dtype=np.int64)
        zigzag = ((whole << 1) ^ (whole >> 63)).astype(INTEGER)
        planes = zigzag.view("u1").reshape(-1, INTEGER.itemsize).T
        body = planes.tobytes() + wire.to_bytes(np.concatenate(reals, axis=None), wire.REAL)
        head = wire.to_bytes(len(self.given_users), wire.COUNT)
        head += wire.to_bytes([each.steps.shape[-1] for each in self.sketches], DIMENSION)
        numbers = [*integers, *reals]
        return Packet(head + zlib.compress(body), sum(map(np.size, numbers)), lambda: numbers)

    @classmethod
    def read(cls, data: bytes, scopes: Sequence[Scope], users: int, rays: bool) -> "Report":
        """Raises ValueError if it is damaged. It unpacks no more than these scopes can hold."""
        given, head = wire.given_slots(data), wire.Reader(data, wire.COUNT.itemsize)
        dimensions = head.take(DIMENSION, len(scopes)).tolist()
        if not all(1 <= d <= MOST_DIMENSIONS for d in dimensions):
            raise ValueError(f"a sketch must have 1 to {MOST_DIMENSIONS} dimensions")
        shapes = [(len(scope.links), d) for scope, d in zip(scopes, dimensions, strict=True)]
        sizes = [given, *(size for n, d in shapes for size in (n, n, n * d * d))]
        reals = users + given + 2 * rays * (users + sum(n * d for n, d in shapes))
        body = wire.Reader(_unzipped(data[head.position :], 8 * (sum(sizes) + reals)))

        planes = body.take(np.dtype("u1"), 8 * sum(sizes)).reshape(8, -1)
        zigzag = planes.T.copy().view(INTEGER).ravel()
        whole = (zigzag >> 1).astype(np.int64) ^ -(zigzag & 1).astype(np.int64)
        integers = iter(np.split(whole, np.cumsum(sizes)))
        given_users, alone = next(integers), body.take_gains(wire.REAL, users * (1 + 2 * rays))
        given_powers = body.take_gains(wire.REAL, given, 1.0)
        sketches = []
        for n, d in shapes:
            exponents, bounds, steps = next(integers), next(integers), next(integers)
            mean = body.take(np.dtype("<c16"), rays * n * d).reshape(n, -1)
            sketches.append(_in_range(Sketch(exponents, bounds, steps.reshape(n, d, d), mean)))
        return cls(alone.reshape(users, -1), given_users, given_powers, sketches)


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


def _in_range(sketch: Sketch) -> Sketch:
    """No gain along any direction may pass what the planner's codes hold."""
    if (sketch.bounds != sketch.bounds.astype(wire.CODE)).any():
        raise ValueError("it holds a link whose gain has a bound that is no 16-bit code")
    with np.errstate(all="ignore"):
        links = sketch.links(np.zeros(len(sketch.steps), bool))
        sizes = np.r_[np.linalg.norm(links, axis=(1, 2)), np.vecdot(sketch.mean, sketch.mean).real]
    if not (sizes <= wire.LARGEST).all():
        raise ValueError(f"it holds a link whose gain is not from 0 to {wire.LARGEST:g}")
    return sketch


def round_directions(x: np.ndarray) -> np.ndarray:
    """Directions (..., d) as the integers (..., 2 d) that a station is sent."""
    parts = np.ascontiguousarray(x).view(float)
    scale = np.iinfo(COEFFICIENT).max / abs(parts).max(-1, keepdims=True)
    return np.rint(parts * scale).astype(COEFFICIENT)


def directions(coefficients: np.ndarray) -> np.ndarray:
    x = coefficients.astype(float).view(complex)
    return x / np.linalg.norm(x, axis=-1, keepdims=True)
