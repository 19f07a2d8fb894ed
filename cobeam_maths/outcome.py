"""The plain end of one run, whichever driver played it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from cobeam_maths.network import NOBODY, Network
from cobeam_maths.slots import Slot, user_rates
from cobeam_maths.utility import mean_rate


@dataclass
class Outcome:
    """One network's result. Rates are in bit/s/Hz, and beams in units of √power."""

    beams: np.ndarray
    """(K, Nt)."""
    rates: np.ndarray
    """Each user's rate under those beams."""
    utility: float
    history: list[float]
    """The utility after each round of the best start, before any rank-one extraction."""
    rate_history: np.ndarray | None = None
    """(rounds + 1, K): the rates behind `history`, where the driver keeps them."""
    rounds: int = 0
    stop: str = "converged"
    turns: int = 0
    """Solves, over all starts."""
    uncertified: int = 0
    drift: float = 0.0
    """The largest change of ln(1 + T) in the last accepted round."""
    headroom: float = 0.0
    """The share by which more rounds look like raising the utility: `plateau.headroom`."""
    below_start: float = 0.0
    """The share by which the rounds ended below their start, whose beams these then are."""
    values: int = 0
    """Real values sent, over all starts."""
    values_history: list[int] = field(default_factory=list)
    """How many of them had been sent by each entry of `history`."""
    history_is_estimate: bool = False
    """Some of `history` comes from a relaxation or from inexact gains, not from beam vectors."""
    failure: str | None = None
    slots: list[Slot] = field(default_factory=list)
    """All that is sent. `beams` are those of the largest slot."""


def joined(parts: Sequence[Outcome], network: Network, weights: np.ndarray, beta: float) -> Outcome:
    """The whole network's outcome, from those of its equal slots, solved one after another.

    A part has one user a station. weights: (J,), and 0 for a user who is left out. Each entry of
    the history counts earlier slots at their end, and later ones at their start.
    """
    share = 1 / len(parts)
    slots = [
        Slot(share, network.users_in_slot(number), part.beams, part.rates)
        for number, part in enumerate(parts)
    ]
    if np.array_equal(network.serving, np.arange(network.stations)):
        return replace(parts[0], slots=slots)
    rate_history, values_history, sent = [np.zeros(network.users)], parts[0].values_history[:1], 0
    for slot, part in zip(slots, parts, strict=True):
        by_station = part.rates[None] if part.rate_history is None else part.rate_history
        by_user = np.zeros((len(by_station), network.users))
        by_user[:, slot.users[slot.users != NOBODY]] = share * by_station[:, slot.users != NOBODY]
        rate_history = [*(rate_history + by_user[0]), *(rate_history[-1] + by_user[1:])]
        values_history += [sent + values for values in part.values_history[1 : len(by_user)]]
        sent += part.values
    if len(values_history) == 1:  # with no rounds, the one entry is the answer itself
        values_history = [sent]
    rates = user_rates(slots, network.users)
    return Outcome(
        beams=parts[0].beams,
        rates=rates,
        utility=float(mean_rate(rates, weights, beta)),
        history=mean_rate(rate_history, weights, beta).tolist(),
        rate_history=np.array(rate_history),
        rounds=sum(part.rounds for part in parts),
        stop=next((part.stop for part in parts if part.stop != "converged"), "converged"),
        turns=sum(part.turns for part in parts),
        uncertified=sum(part.uncertified for part in parts),
        drift=max(part.drift for part in parts),
        headroom=share * sum(part.headroom for part in parts),
        below_start=share * sum(part.below_start for part in parts),
        values=sent,
        values_history=values_history,
        history_is_estimate=any(part.history_is_estimate for part in parts),
        failure=next((part.failure for part in parts if part.failure), None),
        slots=slots,
    )
