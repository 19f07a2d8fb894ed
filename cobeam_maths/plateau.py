"""Whether a run that met its tolerance may have stopped on a plateau, well short of its limit.

At high SNR the utility can stand almost still while one user's rate gives way to another's, and
then climb again. benchmarks/quality.py measures how often the three signs here are right.
"""

import numpy as np
from numpy.typing import ArrayLike

from cobeam_maths.outage.rayleigh import LN2
from cobeam_maths.outcome import Outcome
from cobeam_maths.utility import mean_rate

ROUNDS_AHEAD = 20
SUSPECT_HEADROOM = 0.005
SUSPECT_CREEP = 0.08  # the drift, times the share of the utility that active users lose to others
ACTIVE = 0.1  # a user counts as active above this share of the utility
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


def is_suspected(outcome: Outcome, alone: np.ndarray, weights: np.ndarray, beta: float) -> bool:
    """Whether any sign shows. alone: (K,), each user's rate with no other station on the air.

    From β = 1 on, no user's rate can give way to nothing, and plateaus are too rare for the signs
    to tell anything.
    """
    if beta >= 1 or outcome.utility == 0:
        return False
    shares, rates, utility = weights / weights.sum(), outcome.rates, outcome.utility
    best_alone = (shares ** (1 / (1 - beta)) * alone).max()
    at_stake = shares @ np.where(rates > ACTIVE * utility, alone - rates, 0.0) / utility
    rates_still_climb = outcome.headroom > SUSPECT_HEADROOM
    one_alone_does_better = best_alone > (1 + SHORT) * utility
    costly_gains_still_move = at_stake * outcome.drift > SUSPECT_CREEP
    return bool(rates_still_climb or one_alone_does_better or costly_gains_still_move)
