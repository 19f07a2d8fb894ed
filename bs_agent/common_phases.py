"""The acts that every method gets: the survey for `neighbours`, and the exact Rician rates."""

import numpy as np

from cobeam_maths import baselines
from cobeam_maths.interface import Move, Turn
from cobeam_maths.outage import rayleigh, rician

CHOSEN = -1.0
"""Sent to a chosen neighbour. It cannot be taken for a strength, which is never negative."""


def tell_strengths(turn: Turn) -> Move:
    """How strongly this station disturbs each user: one number, and no covariance.

    A link that is left out costs twice: the station may leak up to λmax into it unchecked, and
    the user goes on believing the gain of the start. So the strength is the geometric mean of the
    two, with a floor for a link that MRT happens to null.
    """
    largest = np.maximum(np.linalg.eigvalsh(turn.row)[:, -1], 0.0)
    at_start = rayleigh.gains(turn.row, baselines.mrt(turn.row, turn.own_in_row)[:, None])
    return _to_victims(turn, np.sqrt(largest * (at_start + 0.01 * largest)))


def choose_neighbours(count: int, turn: Turn) -> Move:
    """Pick this user's strongest interferers, and tell them so."""
    ranked = sorted((-float(values[0]), sender) for sender, values in turn.heard.items())
    chosen = [sender for _, sender in ranked[:count]]
    return Move(send=dict.fromkeys(chosen, CHOSEN), state={"interferers": chosen})


def tell_ray_gains(turn: Turn) -> Move:
    """The steady and the fading gain of the final beam, on each link."""
    return _to_victims(turn, _ray_gains(turn))


def rate_with_rays(turn: Turn) -> Move:
    me = turn.station
    others = [turn.heard[k] for k in turn.interferers.tolist() if k != me]
    steady, fading = np.array([_ray_gains(turn)[turn.own_in_row], *others]).T
    rate = rician.rates(steady, fading, turn.outage[me], np.asarray(turn.rest_share)[me])
    return Move(state={"rate": float(rate)})


def _ray_gains(turn: Turn) -> np.ndarray:
    assert turn.mean is not None
    direct = turn.users == turn.station
    return np.stack(rician.safe_ray_gains(turn.row, turn.mean, turn.beam, direct), -1)


def _to_victims(turn: Turn, by_link: np.ndarray) -> Move:
    return Move(send=dict(zip(turn.to, by_link[turn.users.searchsorted(turn.to)], strict=True)))
