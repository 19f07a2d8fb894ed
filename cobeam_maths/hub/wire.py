"""The bytes of a station's reports and of the hub's answers. All numbers are little-endian.

A station has u users and n links. S slots are worked on, and E of its (link, slot) pairs reach a
user whom another station serves in that slot. A station with no user sends nothing. Cross gains and
weights travel as 16-bit logarithms, in steps of 0.1%.

    report          own gains f8[S], cross gains i2[E]
    first report    G u2, gains of MRT f8[u], given powers f8[G], given users i4[G],
                    cross gains of MRT i2[n − 1] if u = 1 in all cells and S > 1, a report
    closing report  steady and fading gains f4[u + C + E, 2]: of MRT, own, and cross
    answer          WEIGHTS, weights i2[E]; or
                    LINKS_AND_WEIGHTS, which pairs those are bit[n, S], weights i2[E]; or
                    CLOSING, C u2, ORIGIN[C], which pairs to measure bit[n, C]
    choice          CHOSEN[C]
"""

import numpy as np
from numpy.typing import DTypeLike

from cobeam_base.errors import InputError

CODE = np.dtype("<i2")
CODE_STEPS = 1024  # to a factor of e
SMALLEST, LARGEST = np.exp(-31.99), np.exp(31.99)

WEIGHTS, LINKS_AND_WEIGHTS, CLOSING = b"W", b"L", b"C"
COUNT, USER, REAL = np.dtype("<u2"), np.dtype("<i4"), np.dtype("<f8")
RAY_GAIN = np.dtype("<f4")
_ORIGIN = [("round", "<u4"), ("slot", COUNT), ("user", USER)]
ORIGIN = np.dtype(_ORIGIN)
CHOSEN = np.dtype([*_ORIGIN, ("in_turn", "?"), ("share", REAL), ("power", REAL), ("rate", REAL)])
CHOSEN_VALUES = 4  # which direction, the share, the power and the rate


def encode_gains(gains: np.ndarray) -> np.ndarray:
    """Overstating interference keeps every promise true."""
    return np.ceil(CODE_STEPS * np.log(np.maximum(gains, SMALLEST))).astype(CODE)


def encode_weights(weights: np.ndarray) -> np.ndarray:
    return np.rint(CODE_STEPS * np.log(np.clip(weights, SMALLEST, LARGEST))).astype(CODE)


def decode(codes: np.ndarray) -> np.ndarray:
    return np.exp(codes / CODE_STEPS)


def check_range(gains: np.ndarray) -> None:
    if gains.max(initial=0.0) > LARGEST:
        raise InputError(
            f"a link is {10 * np.log10(gains.max()):.0f} dB above the noise, and the hub's "
            "messages hold at most 138 dB. Check the units of the noise and the power."
        )


def check_given_users(given: np.ndarray, own: np.ndarray) -> None:
    if not set(given.tolist()) <= set(own.tolist()):
        raise ValueError("its warm start serves a user of another station")


def to_bytes(values: object, dtype: DTypeLike) -> bytes:
    return np.asarray(values, dtype).tobytes()


def bits_to_bytes(marks: np.ndarray) -> bytes:
    return np.packbits(marks).tobytes()


def records(dtype: np.dtype, *fields: np.ndarray) -> np.ndarray:
    """(K, C): a record for each station and slot, from fields that broadcast to that shape."""
    return np.asarray(np.rec.fromarrays(np.broadcast_arrays(*fields), dtype), dtype)


class Reader:
    """Takes arrays from the front of a message. It raises ValueError if the message is short."""

    def __init__(self, data: bytes, start: int = 0) -> None:
        self.data, self.position = data, start

    def take(self, dtype: np.dtype, count: int = -1) -> np.ndarray:
        """`count` values, or all that are left."""
        values = np.frombuffer(self.data, dtype, count, self.position)
        self.position += values.nbytes
        return values

    def take_count(self) -> int:
        return int(self.take(COUNT, 1)[0])

    def take_gains(self, dtype: np.dtype, count: int, highest: float = 2 * LARGEST) -> np.ndarray:
        values = self.take(dtype, count)
        if np.count_nonzero((values >= 0) & (values <= highest)) < len(values):
            raise ValueError(f"it holds a gain or a power that is not from 0 to {highest:g}")
        return values

    def take_bits(self, rows: int, columns: int) -> np.ndarray:
        octets = self.take(np.dtype("u1"), -(-rows * columns // 8))
        return np.unpackbits(octets, count=rows * columns).reshape(rows, columns).view(bool)

    def end(self) -> None:
        if self.position != len(self.data):
            raise ValueError(f"it has {len(self.data)} bytes, where {self.position} were expected")


class Zeros(Reader):
    """Stands in for the report of a station that is lost."""

    def take(self, dtype: np.dtype, count: int = -1) -> np.ndarray:
        return np.zeros(count, dtype)
