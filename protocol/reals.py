"""Real values as bytes: exact, or as B-bit changes in a logarithm.

Gains span 300 dB between networks but change little between rounds, so a fixed grid would waste
its bits. Each end of a link remembers the last logarithm, and only the change is coded, on levels
that are dense near zero. The error then shrinks as a run settles.
"""

from functools import cache

import numpy as np

from protocol.messages import ProtocolError

LARGEST_CHANGE = 32.0
"""A value that jumps by more nats than this goes exact, as does the first on each link."""
LOG_OF_ZERO = -700.0
_LOWEST_LOG, _HIGHEST_LOG = np.array(LOG_OF_ZERO + 1), np.array(-LOG_OF_ZERO)
_LEAST_GAIN = np.array(1e-300)
_DOUBLE = np.dtype("<f8")


def to_bytes(values: np.ndarray) -> bytes:
    return values.astype(_DOUBLE, copy=False).tobytes()


def from_bytes(data: bytes) -> np.ndarray:
    """A read-only array of finite numbers."""
    if len(data) % 8:
        raise ProtocolError("the values are not whole doubles")
    values = np.frombuffer(data, _DOUBLE)
    if np.count_nonzero(np.isfinite(values)) < len(values):
        raise ProtocolError("a value is not finite")
    return values


def to_logs(gains: np.ndarray) -> np.ndarray:
    """Natural logarithms, with a finite stand-in for the logarithm of zero."""
    return np.where(gains > _LEAST_GAIN, np.log(np.maximum(gains, _LEAST_GAIN)), LOG_OF_ZERO)


def from_logs(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logs, _HIGHEST_LOG)) * (logs > _LOWEST_LOG)


@cache
def _levels(bits: int) -> np.ndarray:
    """2^B − 1 changes, symmetric about 0: L sinh(g x) / sinh(g) for x evenly spaced in [−1, 1]."""
    largest, bend = min(2.0 ** (bits - 3), LARGEST_CHANGE), min(bits, 8)
    half = 2 ** (bits - 1) - 1
    return largest * np.sinh(bend * np.arange(-half, half + 1) / half) / np.sinh(bend)


def pack(
    logs: np.ndarray, last: np.ndarray | None, bits: int | None
) -> tuple[bytes, np.ndarray, bool]:
    """The bytes for `logs`, what the receiver will make of them, and whether they are packed."""
    if not bits or last is None or last.shape != logs.shape:
        return to_bytes(logs), logs, False
    change = logs - last
    if np.abs(change).max() > LARGEST_CHANGE:
        return to_bytes(logs), logs, False
    levels = _levels(bits)
    above = np.clip(np.searchsorted(levels, change), 1, len(levels) - 1)
    codes = above - (change - levels[above - 1] < levels[above] - change)
    planes = (codes[:, None] >> np.arange(bits - 1, -1, -1)) & 1
    return np.packbits(planes.astype(np.uint8)).tobytes(), last + levels[codes], True


def unpack(data: bytes, packed: bool, last: np.ndarray | None, bits: int | None) -> np.ndarray:
    """The values that `pack` turned into `data`."""
    if not packed:
        return from_bytes(data)
    if not bits or last is None or len(data) != (bits * len(last) + 7) // 8:
        raise ProtocolError("the packed values do not fit the link")
    planes = np.unpackbits(np.frombuffer(data, np.uint8), count=bits * len(last))
    codes = planes.reshape(-1, bits) @ (1 << np.arange(bits - 1, -1, -1))
    levels = _levels(bits)
    if codes.max() >= len(levels):
        raise ProtocolError("a packed value is out of range")
    return last + levels[codes]
