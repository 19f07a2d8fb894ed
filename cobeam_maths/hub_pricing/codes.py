"""Cross gains and weights travel as 16-bit logarithms, in steps of 0.1%."""

import numpy as np

from cobeam_base.errors import InputError

CODE = np.dtype("<i2")
STEPS = 1024  # to a factor of e
SMALLEST, LARGEST = np.exp(-31.99), np.exp(31.99)


def rounded_up(gains: np.ndarray) -> np.ndarray:
    """Overstating interference keeps every promise true."""
    return np.ceil(STEPS * np.log(np.maximum(gains, SMALLEST))).astype(CODE)


def rounded(weights: np.ndarray) -> np.ndarray:
    return np.rint(STEPS * np.log(np.clip(weights, SMALLEST, LARGEST))).astype(CODE)


def decoded(codes: np.ndarray) -> np.ndarray:
    return np.exp(codes * (1 / STEPS))


def check_range(gains: np.ndarray) -> None:
    if gains.max(initial=0.0) > LARGEST:
        raise InputError(
            f"a link is {10 * np.log10(gains.max()):.0f} dB above the noise, and the hub's "
            "messages hold at most 138 dB. Check the units of the noise and the power."
        )
