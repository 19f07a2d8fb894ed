"""Whether a run that met its tolerance may have stopped on a plateau, well short of its limit.

At high SNR the utility can stand almost still while one user's rate gives way to another's, and
then climb again. benchmarks/quality.py measures how often the two signs here are right.
"""

import numpy as np
from numpy.typing import ArrayLike

from beamforming.outage.rayleigh import LN2
from beamforming.utility import mean_rate

ROUNDS_AHEAD = 20
SUSPECT_HEADROOM = 0.005
SHORT = 0.02


def headroom(recent: ArrayLike, weights: ArrayLike, beta: float) -> np.ndarray:
    """The share by which the utility would rise if each user's SINR went on as it has been going.

    recent: (..., 3, K), the rates of the last three states. Each user's step in log SINR goes on
    shrinking by the factor by which it last shrank, and a step that grew stays as it is.
    """
    rates = np.asarray(recent, float)
    log_sinr = np.log(np.expm1(LN2 * rates) + 1e-300)
    earlier, last = np.moveaxis(np.diff(log_sinr, axis=-2), -2, 0)
    factor = np.clip(last / np.where(earlier == 0, np.inf, earlier), 0.0, 1.0)
    steps = (factor[..., None] ** np.arange(1, ROUNDS_AHEAD + 1)).sum(-1)
    ahead = np.logaddexp(0.0, log_sinr[..., -1, :] + steps * last) / LN2
    now, then = mean_rate(np.stack([rates[..., -1, :], ahead]), weights, beta)
    return np.maximum(then - now, 0.0) / np.where(now > 0, now, np.inf)


def is_suspected(
    room: float, utility: float, alone: np.ndarray, weights: np.ndarray, beta: float
) -> bool:
    """Whether there is `headroom`, or one station alone would do over 2% better than the run.

    alone: (K,), each user's rate with no other station on the air. From β = 1 on, no user's rate
    can give way to nothing, and plateaus are too rare for these signs to tell anything.
    """
    if beta >= 1 or not weights.any():
        return False
    best_alone = ((weights / weights.sum()) ** (1 / (1 - beta)) * alone).max()
    return room > SUSPECT_HEADROOM or bool(best_alone > (1 + SHORT) * utility)
